from .cases import FULL, QUICK


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="tiny panels, to see that the suite runs")
    parser.addoption("--backend", default="numpy", choices=["numpy", "cupy", "torch"])


def pytest_generate_tests(metafunc):
    jobs = (QUICK if metafunc.config.getoption("--quick") else FULL).jobs()
    metafunc.parametrize(("shape", "job"), jobs, ids=str)
