"""Fit GPBoost and write its predictions of new observations. Arguments: TRAIN TEST OUT LIKELIHOOD.

The model has a linear trend, an exponential covariance and a Vecchia approximation of 20 neighbours. A fourth
column names groups, which get a model each.
"""

import sys

import gpboost
import numpy as np
import pandas as pd


def main(train_path: str, test_path: str, out: str, likelihood: str) -> None:
    """Run the peer."""
    train, test = pd.read_csv(train_path), pd.read_csv(test_path)
    known, new = (table.groupby(table.iloc[:, 3] if table.shape[1] > 3 else 0 * table.index) for table in (train, test))
    parts = [
        fit_and_predict(known.get_group(name).to_numpy(float), own.to_numpy(float), likelihood).set_axis(own.index)
        for name, own in new
    ]
    pd.concat(parts).sort_index().to_csv(out, index=False)


def fit_and_predict(train: np.ndarray, test: np.ndarray, likelihood: str) -> pd.DataFrame:
    """Return the mean and the standard deviation at the test rows."""
    sites, new_sites = train[:, :2], test[:, :2]

    def covariates(points: np.ndarray) -> np.ndarray:
        return np.column_stack([np.ones(len(points)), (points - sites.mean(axis=0)) / sites.std(axis=0)])

    model = gpboost.GPModel(
        gp_coords=sites,
        cov_function="matern",
        cov_fct_shape=0.5,
        gp_approx="vecchia",
        num_neighbors=20,
        likelihood=likelihood,
    )
    model.fit(train[:, 2], covariates(sites))
    result = model.predict(
        gp_coords_pred=new_sites, X_pred=covariates(new_sites), predict_var=True, predict_response=True
    )
    return pd.DataFrame({"mean": result["mu"], "sd": np.sqrt(result["var"])})


if __name__ == "__main__":
    main(*sys.argv[1:])
