"""Run jaxfrk and GPBoost one after the other on a data set, and compare scores, time and memory."""

import argparse

import pandas as pd

from benchmarks.datasets import DATASETS, locate
from benchmarks.methods import run_gpboost, run_jaxfrk, score

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", choices=DATASETS)
    files = locate(parser.parse_args().data)
    results = {}
    for name, method in {"jaxfrk": run_jaxfrk, "GPBoost": run_gpboost}.items():
        print(f"Running {name}", flush=True)
        results[name] = pd.Series(score(method, *files))
    results["ratio"] = results["jaxfrk"] / results["GPBoost"]
    print(pd.DataFrame(results).T.to_string(float_format="{:.4g}".format))
