"""From raw orders in Parquet to the lift of free delivery by segment. The orders are simulated."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import panelgpu as pg

START, N_WEEKS, WAVES = pd.Timestamp("2025-01-06"), 30, (20, 22, 24)
SEGMENTS, LIFTS = np.array(["household", "business"]), np.array([0.05, 0.15])


def write_orders(folder: str | Path, n_customers: int) -> None:
    """Write ``orders/``, with a file for each week, and the dates in ``rollout.parquet``."""
    rng, orders = np.random.default_rng(0), Path(folder) / "orders"
    orders.mkdir(parents=True, exist_ok=True)
    segment = (rng.random(n_customers) < 0.3).astype(int)
    habit, seasonal = rng.gamma(8, 0.3, n_customers), rng.uniform(0, 0.3, n_customers)
    wave = np.where(rng.random(n_customers) < 0.5, rng.choice(WAVES, n_customers), N_WEEKS)
    for week in range(N_WEEKS):
        rate = habit * (1 + seasonal * np.sin(week / 4) + 0.005 * week * segment)
        rate *= 1 + LIFTS[segment] * (week >= wave)
        customer = np.repeat(np.arange(n_customers), rng.poisson(rate))
        seconds = (week + rng.random(len(customer))) * 7 * 86_400
        columns = {
            "customer": customer,
            "segment": SEGMENTS[segment[customer]],
            "placed_at": START + pd.to_timedelta(seconds.astype(int), "s"),
            "amount": rng.gamma(9, 3, len(customer)).round(2),
        }
        pd.DataFrame(columns).to_parquet(orders / f"week-{week:02}.parquet")
    treated = np.flatnonzero(wave < N_WEEKS)
    dates = {"customer": treated, "first_day": START + pd.to_timedelta(7 * wave[treated], "D")}
    pd.DataFrame(dates).to_parquet(Path(folder) / "rollout.parquet")


def analyse(folder: Path, out: Path) -> None:
    rollout = pd.read_parquet(folder / "rollout.parquet").set_index("customer")["first_day"]
    result = pg.estimate(
        folder / "orders",
        outcome="amount",
        unit="customer",
        time="placed_at",
        adoption=rollout,
        freq="W",
        aggregate="sum",
        absent="zero",
        unit_covariates="segment",
        method="blend",
        memory_limit="2GB",
    )
    print(result.summary())
    print("\nLift by segment; the truth is 0.15 for businesses and 0.05 for households:")
    print(result.att("segment", relative=True).round(3).to_string(index=False))

    out.mkdir(parents=True, exist_ok=True)
    result.plot_sensitivity(events=(0, 3)).figure.savefig(out / "sensitivity.png")
    table = result.att(["segment", "cohort"], events=(0, 3), relative=True)
    table.to_csv(out / "lift.csv", index=False)
    print(f"\nWrote sensitivity.png and lift.csv to {out}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--customers", type=int, default=3000, help="each places about 75 orders")
    parser.add_argument("--out", type=Path, default=Path("build/orders"))
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        write_orders(scratch, args.customers)
        analyse(Path(scratch), args.out)
