"""Cadmium in the Swiss Jura, alone and with nickel and zinc, which are known at the test sites too."""

import time

import pandas as pd

import jaxfrk
from benchmarks.datasets import find
from benchmarks.spacetime import show

if __name__ == "__main__":
    train, test = (pd.read_csv(find(f"jura_{part}.csv")) for part in ("train", "test"))
    both, coords = pd.concat([train, test.drop(columns="Cd")], ignore_index=True), ("Xloc", "Yloc")
    show("alone", test.Cd, jaxfrk.fit("Cd ~ 1", train, coords).predict(test, "observation"))
    for form, graph in {"joint": None, "conditional": {"Cd": ["Ni", "Zn"], "Zn": "Ni"}}.items():
        started = time.perf_counter()
        fitted = jaxfrk.fit(["Cd ~ 1", "Ni ~ 1", "Zn ~ 1"], both, coords, conditional=graph)
        show(f"{form}, {time.perf_counter() - started:.0f} s", test.Cd, fitted.predict(test, "observation")["Cd"])
