"""Fit GPBoost and write its predictions of new observations. Arguments: TRAIN TEST OUT LIKELIHOOD.

The model has a linear trend, an exponential covariance and a Vecchia approximation of 20 neighbours.
"""

import sys

import gpboost
import numpy as np
import pandas as pd


def main(train_path: str, test_path: str, out: str, likelihood: str) -> None:
    """Run the peer."""
    train, test = pd.read_csv(train_path).to_numpy(float), pd.read_csv(test_path).to_numpy(float)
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
    pd.DataFrame({"mean": result["mu"], "sd": np.sqrt(result["var"])}).to_csv(out, index=False)


if __name__ == "__main__":
    main(*sys.argv[1:])
