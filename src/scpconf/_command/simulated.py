"""The simulated screen that `scpconf run` analyses when it is given no file. It shows most of a report."""

from __future__ import annotations

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from scpconf._util import findings

TITLE = "A simulated screen"
CONDITION = "condition"
_N_GENES, _N_TARGETS, _N_CONTROL_GUIDES, _CELLS_OF_A_GUIDE = 400, 40, 16, 100
_GUIDES_OF_A_TARGET, _GENES_OF_A_PROGRAMME = 3, 25
# Each programme's first gene, the targets that move it, and their log2 fold changes in the two conditions
_PROGRAMMES = ((100, range(4), (-1.0, -1.0)), (150, range(4, 7), (1.0, 1.0)), (200, range(7, 9), (0.0, -1.2)))
_FAILED = range(36, 40)  # targets whose guides do nothing
_OFF_TARGET = 20, 300  # a target whose first guide also lowers this gene
_WHAT_IS_TRUE = (
    "This screen is simulated, and its genes are made up. It has 40 targets with three guides each, 16 control guides, "
    "and two lanes in each of two conditions. GENE1 to GENE4 lower one group of genes, GENE5 to GENE7 raise another, "
    "and GENE8 and GENE9 lower a third in stimulated cells only. The knock-downs of GENE37 to GENE40 fail. One guide "
    "against GENE21 also lowers GENE301, which gives that hit a caveat. To analyse your own screen, name its files."
)


def simulated_screen() -> AnnData:
    """Return the screen as raw counts, always the same, and report what was planted in it."""
    rng, genes = np.random.default_rng(0), [f"GENE{k + 1}" for k in range(_N_GENES)]
    target = np.append(np.repeat(np.arange(_N_TARGETS), _GUIDES_OF_A_TARGET), np.full(_N_CONTROL_GUIDES, -1))
    labels = np.array([*genes[:_N_TARGETS], "non-targeting"], dtype=object)[target]
    names = labels + "_" + (pd.Series(labels).groupby(labels).cumcount() + 1).astype(str).to_numpy(object)

    changes = np.zeros((2, len(target), _N_GENES))  # log2, as conditions × guides × genes
    works = np.flatnonzero((target >= 0) & ~np.isin(target, _FAILED))
    changes[:, works, target[works]] = rng.uniform(-3, -1.2, len(works))
    for first, targets, by_condition in _PROGRAMMES:
        moved = np.ix_(range(2), np.isin(target, targets), range(first, first + _GENES_OF_A_PROGRAMME))
        changes[moved] = np.multiply.outer(by_condition, rng.uniform(0.6, 1.2, (1, _GENES_OF_A_PROGRAMME)))
    changes[:, _GUIDES_OF_A_TARGET * _OFF_TARGET[0], _OFF_TARGET[1]] = -3

    guide = rng.integers(len(target), size=_CELLS_OF_A_GUIDE * len(target))
    lane = rng.integers(4, size=len(guide))
    level = rng.lognormal(0, 0.9, _N_GENES)
    level[:_N_TARGETS], level[_OFF_TARGET[1]] = level[:_N_TARGETS] + 1, 12
    of_lanes = rng.lognormal(0, 0.05, (4, _N_GENES)) * np.repeat(rng.lognormal(0, 0.2, (2, _N_GENES)), 2, axis=0)
    means = level * of_lanes[lane] * 2 ** changes[lane // 2, guide] * rng.lognormal(0, 0.3, (len(guide), 1))
    counts = rng.poisson(means * rng.gamma(10, 0.1, means.shape))
    obs = {
        "perturbation": labels[guide],
        "guide": names[guide],
        "lane": np.array([f"lane{k + 1}" for k in range(4)])[lane],
        CONDITION: np.array(["rest", "stimulated"])[lane // 2],
    }
    findings.note("simulated", _WHAT_IS_TRUE, is_loud=True)
    cells = pd.DataFrame(obs, [f"cell{k + 1}" for k in range(len(guide))])
    return AnnData(sparse.csr_matrix(counts, dtype=np.float32), cells, pd.DataFrame(index=genes))
