"""Fit GPBoost and write its predictions of new observations. Arguments: TRAIN TEST OUT OPTIONS_AS_JSON.

The model has a linear trend, a Matérn covariance and a Vecchia approximation. "quick" and "careful" follow GPBoost's
advice on speed, with ten neighbours and a looser tolerance. "careful" also has a range for each axis, and predicts from
more neighbours.
"""

import json
import sys

import gpboost
import numpy as np
import pandas as pd

# The covariance, the neighbours in the fit and in prediction, and the options of the optimiser.
SETTINGS = {
    "quick": ("matern", 10, 60, {"delta_rel_conv": 1e-3}),
    "careful": ("matern_ard", 10, 150, {"delta_rel_conv": 1e-3}),
}


def main(train_path: str, test_path: str, out: str, options: str) -> None:
    """Run the peer, once for each group of any column `by`."""
    train, test, chosen = pd.read_csv(train_path), pd.read_csv(test_path), json.loads(options)
    by = chosen.pop("by")
    known, new = (table.groupby(by or 0 * table.index) for table in (train, test))
    parts = [fit_and_predict(known.get_group(name), own, **chosen) for name, own in new]
    pd.concat(parts).sort_index().to_csv(out, index=False)


def fit_and_predict(
    train: pd.DataFrame,
    test: pd.DataFrame,
    coords: list[str],
    setting: str,
    smoothness: float,
    trend: list[str] | None = None,
) -> pd.DataFrame:
    """Return the mean and the standard deviation of the third column at the test rows.

    The `trend` is by default in the coordinates.
    """
    sites, new_sites = train[coords].to_numpy(float), test[coords].to_numpy(float)
    covariance, neighbours, around, optimiser = SETTINGS[setting]

    def covariates(table: pd.DataFrame) -> np.ndarray:
        values, known = (each[coords if trend is None else trend].to_numpy(float) for each in (table, train))
        return np.column_stack([np.ones(len(table)), (values - known.mean(axis=0)) / known.std(axis=0)])

    model = gpboost.GPModel(
        gp_coords=sites,
        cov_function=covariance,
        cov_fct_shape=smoothness,
        gp_approx="vecchia",
        num_neighbors=neighbours,
    )
    model.fit(train.iloc[:, 2].to_numpy(float), covariates(train), params=optimiser)
    model.set_prediction_data(num_neighbors_pred=min(around, len(sites) - 1))
    result = model.predict(gp_coords_pred=new_sites, X_pred=covariates(test), predict_var=True, predict_response=True)
    return pd.DataFrame({"mean": result["mu"], "sd": np.sqrt(result["var"])}, test.index)


if __name__ == "__main__":
    main(*sys.argv[1:])
