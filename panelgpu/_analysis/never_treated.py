"""What the never treated show of biases and of clusters' shocks, through thin passes."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from .._data.backend import Host
from .._data.design import Design
from .._data.slab import CLUSTERS, SUBGROUPS, WEIGHTS
from .._data.slabs import Slabs
from .._errors import PanelError
from .._forecast.fitted import Fitted
from .._forecast.sizes import Sizes
from .._model.rank import LEAST_SPARE
from .._passes import traits
from .._passes.clusters import residual_corner, sum_cluster_weights, sum_clusters
from .._passes.noise import NoiseRatio
from .._passes.paths import Paths
from .._sums.never_treated import ClusterSums
from .._sums.treated import TreatedSums
from .._variance import biases, clusters
from .._variance.terms import CLEAR, SIGNIFICANT, Term

FEWEST_CLUSTERS = 5  # among the never treated
_FEW_PAIRS = 0.1  # for each treated unit; at full correlation they add a fifth to the own term


def check_clusters(codes: Host, design: Design) -> None:
    """Refuse clusters whose shocks the never treated cannot show."""
    never = np.bincount(codes[design.cohort_of == 0])
    if (count := np.count_nonzero(never)) < FEWEST_CLUSTERS:
        raise PanelError(
            f"Only {count} of the {codes.max() + 1:,} clusters hold never-treated units, too few "
            f"to measure the shocks that a cluster shares: that takes {FEWEST_CLUSTERS}. Use finer "
            "clusters, add controls, or drop the last periods to make late adopters controls."
        )


def _check_donors(sums: ClusterSums) -> None:
    """Single units show no shock, so they can stand only for treated units that are single too."""
    if sums.n_donors < FEWEST_CLUSTERS:
        raise PanelError(
            f"Only {sums.n_donors} of the clusters hold a never-treated unit that is observed "
            f"after the first adoption, and measuring their shocks takes {FEWEST_CLUSTERS}. Use "
            "finer clusters, add controls, or leave cluster out."
        )
    counts = sums.counts
    donors, treated = np.count_nonzero(counts[:, 0] > 1), counts[:, 1:].sum(axis=1)
    are_few = donors < min(FEWEST_CLUSTERS, np.count_nonzero(counts[:, 0]) / 2)
    if are_few and treated @ (treated - 1) / 2 > _FEW_PAIRS * treated.sum():
        found = f"Only {donors} of the clusters hold" if donors else "No cluster holds"
        raise PanelError(
            f"{found} two never-treated units, so the shocks that a cluster shares cannot be "
            "measured. Give the never treated their clusters too, or leave cluster out."
        )


@dataclass(frozen=True, eq=False)
class Bias:
    """What a trait leaves in some averages; see `_variance.biases`."""

    table: Host  # L x k x T weighted sums
    tests: biases.SlopeTests  # of each trait
    counted: Host  # as much of the table as counts in a placebo variance
    noise: Host  # for each trait, its own controls' variance over what was expected of them


class NeverTreated:
    """Passes that serve all queries run when first needed, and once."""

    def __init__(self, fitted: Fitted) -> None:
        self._fitted, self.paths = fitted, Paths(fitted.forecast)

    @cached_property
    def probes(self) -> Host:
        """In units of the noise, so that their fourth powers stay in range."""
        design, known = self._fitted.solution.design, self._fitted.regressions.dof >= 1
        cells = design.treated & known if (design.treated & known).any() else design.treated
        return self.paths.probes(design, cells) / np.sqrt(self._fitted.solution.model.noise_unit)

    def _regress(
        self, slabs: Slabs, trait: traits.Trait, subgroups: int = 0, noise: NoiseRatio | None = None
    ) -> tuple[Host, biases.SlopeTests, Host, Host] | None:
        """On one trait, or on one for each of so many ``subgroups``; None if none varies.

        Returns R x k x T slopes, their tests, `subgroup_noise`, and the controls' mean trait.
        """
        sums = traits.sum_traits(slabs, self.paths, trait, max(subgroups, 1))
        lines = biases.trait_lines(sums, has_intercept=trait is not traits.constant_trait)
        if not lines.inverse.any():
            return None
        scores = traits.sum_scores(slabs, self.paths, self.probes, trait, lines, noise)
        independent = sums.count
        if CLUSTERS in slabs.arrays:
            independent = len(np.unique(slabs.arrays[CLUSTERS][slabs.cohort_of == 0]))
        tests = biases.slope_tests(lines.slopes @ self.probes.T, scores, independent, subgroups > 0)
        mean = biases.controls_mean_trait(sums, self._fitted.solution.design.corner_of)
        return self.paths.error_tables(lines.slopes), tests, biases.subgroup_noise(scores), mean

    @cached_property
    def common_error(self) -> Host:
        """k x T: their mean error, as far as it counts. A forecast with an intercept has none."""
        found = self._regress(self._fitted.slabs, traits.constant_trait)
        assert found is not None
        return found[0][0] * found[1].share(SIGNIFICANT)[0]

    def biases(
        self, slabs: Slabs, treated: TreatedSums, sizes: Sizes | None, noise: NoiseRatio | None
    ) -> dict[str, Bias]:
        """Those that they can measure: by "weights", and of "subgroups", which 0 and 1 make too."""
        found = {}
        if SUBGROUPS in slabs.arrays or (WEIGHTS in slabs.arrays and sizes is None):
            trait = partial(traits.subgroup_trait, treated.estimand, int(slabs.n_pre[-1]))
            # How each subgroup's own controls err, next to all the controls.
            if line := self._regress(slabs, trait, treated.estimand.n_subgroups, noise):
                slopes, tests, louder, mean = line
                table = slopes * (1 - mean) * treated.weight
                is_clear = tests.p_value[:, None, None] < CLEAR
                found["subgroups"] = Bias(table, tests, table * is_clear, louder)
        if sizes is None or treated.units.sum() < 2:
            return found
        # What a trend by these sizes would add to the counterfactuals.
        if line := self._regress(slabs, partial(traits.size_trait, sizes)):
            (slopes, tests, louder, mean), (g, known) = line, np.moveaxis(treated.size_terms, 3, 0)
            table = slopes * (g - mean * known)
            found["weights"] = Bias(table, tests, table * tests.share(1.0), louder)
        return found

    @cached_property
    def _clusters(self) -> tuple[ClusterSums, clusters.Shocks, Host] | None:
        """Their sums, the shocks, and their mean instruments. None if each is a single unit."""
        fitted, design = self._fitted, self._fitted.solution.design
        if np.bincount(fitted.slabs.arrays[CLUSTERS][:, 0]).max() < 2:
            return None
        sums = sum_clusters(fitted.slabs, self.paths, self.probes)
        _check_donors(sums)
        donors, instruments = sums.counts[:, 0] > 0, self.paths.features(sums.paths, True)
        # A cluster's leverage is n mean(f)' bread mean(z), averaged over the treated cells.
        cells = design.sizes[:, None] * design.treated
        bread = np.einsum("kt,ktpq->kpq", cells / cells.sum(), self._bread_of_clusters)
        moved = (self.paths.features(sums.paths[donors]).swapaxes(0, 1) @ bread).swapaxes(0, 1)
        leverage = sums.counts[donors, 0] * np.sum(moved * instruments[donors], axis=(1, 2))
        errors, leverage = sums.paths[donors] @ self.probes.T, np.clip(leverage, 0, 1 - LEAST_SPARE)
        return sums, clusters.measure_shocks(sums, errors, leverage), instruments

    @cached_property
    def _bread_of_clusters(self) -> Host:
        """The bread, times the mean precision that holes leave a control."""
        regressions, design = self._fitted.regressions, self._fitted.solution.design
        precision = regressions.precision / design.heights[design.corner_of]
        return regressions.bread * precision[:, :, None, None]

    def with_clusters(
        self, terms: dict[str, Term], slabs: Slabs, treated: TreatedSums
    ) -> dict[str, Term]:
        """What is left of the own and the control ``terms``, and the term of the shocks."""
        if self._clusters is None:
            return {}
        (sums, shocks, instruments), model = self._clusters, self._fitted.solution.model
        weights = sum_cluster_weights(
            slabs, model, treated, sums.counts, shocks.mean_residuals, shocks.residual_scale
        )
        controls = np.cumsum(sums.counts, axis=1)[:, model.corner_of]
        wu = treated.wu(self._bread_of_clusters)
        net = clusters.NetWeights(treated, weights, wu, instruments, controls)
        errors = partial(self.paths.errors, shocks.root, self.paths.features(shocks.root))
        of_subgroups = clusters.subgroup_shocks(weights, sums, residual_corner(model)[1] - 1)
        term = clusters.shock_term(shocks, net, errors, of_subgroups)
        term = replace(term.scaled(self._fitted.forecast.optimism), most_dof=sums.n_donors - 1)
        left = {name: terms[name].scaled(shocks.independent) for name in ("own", "control")}
        return left | {"cluster shocks": term}
