from .cases import FULL, PARTS, QUICK


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="tiny panels, to see that the suite runs")
    parser.addoption("--backend", default="numpy", choices=["numpy", "cupy", "torch"])
    parser.addoption("--part", action="append", choices=PARTS, help="default: all")


def pytest_generate_tests(metafunc):
    plan = QUICK if metafunc.config.getoption("--quick") else FULL
    jobs = plan.jobs(metafunc.config.getoption("--part") or list(PARTS))
    metafunc.parametrize(("shape", "job"), jobs, ids=str)
