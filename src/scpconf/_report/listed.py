"""What a report tells of the user's list of pairs."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd

from scpconf._inference import listed_pairs
from scpconf._inference.listed_pairs import CONTEXT, POSITIVE
from scpconf._questions.answers import ANSWERS, NEGLIGIBLE, describe_pairs
from scpconf._result.result import Result
from scpconf.core._types import Ints

NOT_MEASURED = "not measured"


@dataclass(frozen=True)
class ListedPairs:
    """The answer for each listed pair."""

    measured: pd.DataFrame  # the table of `get.effects`
    rows: Ints  # of each of its lines
    genes: Ints  # of each of its lines, with one empty gene in place of all
    others: pd.DataFrame  # the list's lines whose perturbation was skipped, or whose gene is not in the screen

    @classmethod
    def of(cls, result: Result) -> ListedPairs | None:
        """Answer the list of a result about all genes; `None` if it has no list."""
        if "given_pairs" not in result.pairs:
            return None
        rows, genes = listed_pairs.in_order_of_list(result)
        measured = describe_pairs(result, rows, genes, NEGLIGIBLE, skip_empty_genes=True).drop(columns="listed")
        others = listed_pairs.unanswered(result)
        others = others.rename(columns={name: f"{name}_listed" for name in others if f"{name}_listed" in measured})
        others = others.rename(columns={"var_name": "gene", CONTEXT: "context"}).assign(answer=NOT_MEASURED)
        return cls(measured, rows, genes if result.columns is None else result.columns.of_gene[genes], others)

    @property
    def table(self) -> pd.DataFrame:
        """The table of pairs.csv: the measured pairs, and then the others."""
        if self.others.empty:
            return self.measured
        own = [
            part.astype(dict.fromkeys(part.select_dtypes("category"), object)) for part in (self.measured, self.others)
        ]
        return pd.concat(own, ignore_index=True)

    def counts(self, *, positive: bool) -> dict[str, int]:
        """Count the answers among the positive controls, or among the other pairs."""
        answers = self.measured.loc[self.measured[POSITIVE] == positive, "answer"]
        return {answer: int((answers == answer).sum()) for answer in ANSWERS}

    @property
    def in_words(self) -> str:
        """Sentences on how many pairs moved, are unchanged or are open; the positive controls by themselves."""
        sentences = []
        for what, positive in (("listed pairs", False), ("positive controls", True)):
            if total := sum((n := self.counts(positive=positive)).values()):
                moved = f"{n['down'] + n['up']:,} moved ({n['down']:,} down, {n['up']:,} up)"
                sentences.append(f"Of {total:,} {what}: {moved}, {n['unchanged']:,} unchanged, {n['open']:,} open.")
        if n_with_caveats := self.measured[["rests_on", "explained_by"]].notna().any(axis=1).sum():
            sentences.append(f"Of those that moved, {n_with_caveats:,} have a caveat, and do not count as hits.")
        if len(self.others):
            sentences.append(
                f"Not measured, or not tested for too few cells or as a control: {len(self.others):,} more."
            )
        return " ".join(sentences)
