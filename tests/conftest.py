import pytest
from hypothesis import HealthCheck, settings

from evaluation.cli import main
from perish_env.spaces.interface import resolve

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=60, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def make():
    """The default problem, with changes."""
    return lambda **changes: resolve(None, changes)


@pytest.fixture
def no_default_fit(monkeypatch):
    """Leave FittedValues out of the default rows, where it would only take time."""
    monkeypatch.setattr("policies.fitted.policy._DEFAULT_FIT", 0)


@pytest.fixture
def perish(capsys, tmp_path, monkeypatch):
    """Run the command in an empty folder. Returns its status, stdout and stderr."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return run
