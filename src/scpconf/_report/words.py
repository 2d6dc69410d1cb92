"""The words that a page may have to explain, and the literature that its methods cite."""

from __future__ import annotations

import re

# Each term, the pattern by which its use is seen, and its meaning
_WORDS = (
    (
        "Caveat",
        "caveat",
        "A reason to distrust one hit: it needs one guide or one replicate, or goes away once a column such as the "
        "cell type is allowed for.",
    ),
    ("Check", "the check", "Analysing controls like perturbations, to see whether they get false hits."),
    ("Cluster", "cluster", "Perturbations that move the same genes in the same direction."),
    (
        "Composition",
        "composition",
        "How a cell's reads are shared among the genes. If some take more, all others seem to fall.",
    ),
    ("Confidence interval", "confidence interval", "The range in which the true change is likely to lie."),
    (
        "Context",
        "context",
        "A condition, cell type, dose or time that was analysed by itself, against its own controls.",
    ),
    ("Control guide", "control guide", "A guide that targets nothing, and so shows what chance gives."),
    ("Covariate", "covariate", "A property of the cells whose influence was taken out of the comparison."),
    ("Depth", "depth", "How many molecules were counted in a cell."),
    (
        "False discovery rate, q-value",
        "false discovery|q-value",
        "The share of a list that is expected to be false. A line's q-value is the smallest such share at which it "
        "makes the list.",
    ),
    ("Feature", "features", "Anything that was counted in the cells: a gene, a guide or an antibody."),
    (
        "Held out",
        "held out",
        "Taken out of the controls and analysed like a perturbation, to see whether it gets false hits.",
    ),
    (
        "Hit",
        r"hits?\b",
        "A gene that a perturbation moves by more than chance would, judged over the whole screen, and without a "
        "caveat.",
    ),
    ("Knock-down", "knock-down", "The share of the target's own expression that was lost."),
    ("Lane", r"lanes?\b", "Cells that were captured and sequenced together."),
    ("Library size", "library size", "A cell's total count, by which its counts are divided."),
    (
        "log2 fold change",
        "log2 fold change",
        "−1 is half the expression of the controls, 0 the same, and 1 twice as much.",
    ),
    (
        "MOI",
        r"MOI\b|multiplicity",
        "Multiplicity of infection. It is low if a cell has one perturbation, and high if it has many.",
    ),
    ("Multiplet", "multiplet", "A droplet with guides against several targets that were not meant to go together."),
    ("Null band", "null band", "The range of changes that harmless perturbations show on a gene."),
    ("Pair", r"pairs?\b", "One perturbation and one gene."),
    ("Phenotype", "phenotype", "A perturbation has one if it moves any gene other than its own target."),
    ("Positive control", "positive control", "A pair that is known to move, and shows that the screen worked."),
    (
        "Possible hit",
        "possible hit",
        "A pair that passes only within its own perturbation, or that has a caveat. It is shown in grey.",
    ),
    ("Programme", "programme", "Genes that move together across perturbations."),
    (
        "Readout",
        "readout",
        "A number for each cell that is tested like a gene: a protein, the score of a gene set, or whether the cell "
        "is in some state.",
    ),
    (
        "Shrunk",
        "shrunk",
        "Pulled towards what the rest of the screen makes likely, since the largest measured changes are partly luck.",
    ),
    ("UMI", r"UMIs?\b", "A tag that counts each molecule once."),
)

# How the methods cite each work, and its full reference
_REFERENCES = {
    "Asiaee": "Asiaee A, Aryan K and Long JP (2026). Partial causal structure learning for valid selective conformal "
    "inference under interventions. Conference on Uncertainty in Artificial Intelligence.",
    "Benjamini and Bogomolov": "Benjamini Y and Bogomolov M (2014). Selective inference on multiple families of "
    "hypotheses. Journal of the Royal Statistical Society B 76, 297–318.",
    "Benjamini and Hochberg": "Benjamini Y and Hochberg Y (1995). Controlling the false discovery rate: a practical "
    "and powerful approach to multiple testing. Journal of the Royal Statistical Society B 57, 289–300.",
    "Rousseeuw": "Rousseeuw PJ (1987). Silhouettes: a graphical aid to the interpretation and validation of cluster "
    "analysis. Journal of Computational and Applied Mathematics 20, 53–65.",
    "Schuirmann": "Schuirmann DJ (1987). A comparison of the two one-sided tests procedure and the power approach for "
    "assessing the equivalence of average bioavailability. Journal of Pharmacokinetics and Biopharmaceutics 15, "
    "657–680.",
    "Simes": "Simes RJ (1986). An improved Bonferroni procedure for multiple tests of significance. Biometrika 73, "
    "751–754.",
    "Stephens": "Stephens M (2017). False discovery rates: a new deal. Biostatistics 18, 275–294.",
}


def words_in(text: str) -> dict[str, str]:
    """Return the meaning of each term that a text uses, or that one of those meanings does."""
    found: dict[str, str] = {}
    for _ in range(2):
        said = " ".join([text, *found.values()])
        found = {term: meaning for term, pattern, meaning in _WORDS if re.search(rf"\b(?:{pattern})", said, re.I)}
    return found


def references_in(methods: str) -> list[str]:
    """Return the full references of the works that the methods cite."""
    return [reference for cited, reference in _REFERENCES.items() if cited in methods]
