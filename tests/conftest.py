import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from mlxtend.data import boston_housing_data

import statsmodels_stability  # noqa: F401


@pytest.fixture(scope="session")
def boston():
    features, values = boston_housing_data()
    names = "crim zn indus chas nox rm age dis rad tax ptratio b lstat"
    return pd.DataFrame(features, columns=names.split()).assign(medv=values)


@pytest.fixture
def data():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(rng.normal(size=(60, 3)), columns=["x", "z", "y"])
    return frame.assign(y=frame.y + 0.5 * frame.x + frame.z, g=list("abc") * 20)


@pytest.fixture
def results(data):
    return smf.ols("y ~ x + z", data).fit()


@pytest.fixture(params=["patsy", "formulaic"])
def engine(request, monkeypatch):
    try:
        from statsmodels.formula import options
    except ImportError:
        if request.param == "formulaic":
            pytest.skip("this statsmodels has one formula engine")
    else:
        monkeypatch.setattr(options, "formula_engine", request.param)
