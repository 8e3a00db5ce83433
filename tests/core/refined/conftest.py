import pytest


@pytest.fixture(scope="session")
def refined(build):
    return build(model="refined")
