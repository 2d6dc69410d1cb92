"""Rewording messages for someone who ran the command, or who reads its report.

Messages are written for Python: they name arguments such as `batch_key=` and places such as `.obs`. Here arguments
become the command's options, and places become plain words. Text in quotation marks is the user's own, such as the name
of a column, and is never reworded.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Iterable
from contextlib import suppress

Settings = list[tuple[str, list[str]]]  # flags of the command, each with its values
# The arguments of the Python functions that the command has as options
OPTIONS = (
    *("pert_key", "guide_key", "size_key", "batch_key", "context_key", "n_cells_key", "gene_symbols", "variance_layer"),
    *("control", "covariates", "guides", "targets", "min_guide_umis", "multiplets", "moi", "separator", "mod", "layer"),
    *("unit", "aggregate", "normalize", "flip_sign", "pairs", "adjust", "fdr", "alpha", "min_cells", "noise", "test"),
    *("fold_change", "coverage", "overwrite", "reference", "replicate_key", "gene_sets", "readouts"),
    "exclude_guides",
)
WORDS = {"none": None, "yes": True, "no": False}  # the command's spellings of these Python values
_FLAGS = {"control=False": "--no-control", "overwrite=True": "--overwrite"}  # options that take no value
_NAMES = "|".join(OPTIONS)
_PLACEHOLDER = "\x00\\d+\x00"  # holds the place of a finished piece while the text around it is reworded
_QUOTED = re.compile(r"""(?<![^\s(\[=])(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")(?!\w)""")
_ARGUMENT = re.compile(rf"`({_NAMES})=?`|\b({_NAMES})=({_PLACEHOLDER}|\[[^\]]*\]|None|True|False|\d+(?:\.\d+)?)")
_PLACES = {
    rf"`\.(?:obs|var)\[({_PLACEHOLDER})\]`": r"the column \1",
    rf"`\.(?:obsm|layers|uns)\[({_PLACEHOLDER})\]`": r"\1",
    r"`\.obs`": "the cells' table",
    r"`\.var`": "the genes' table",
    r"`\.?X`": "the main matrix",
    r"`\.layers`": "the layers",
    r"`\.obsm`": "the cells' further matrices",
}
# An argument that is left over once the command's options are taken out, or a function of a Python library
_PYTHON_ONLY = re.compile(r"\b[a-z_]+=|`\.?(?:sc_cp|tl|pp|pl|get|sc|pandas|anndata|astype)\b")
_BETWEEN_SENTENCES = re.compile(r"(?<=[.?]) (?=[A-Z`\x00a-z])")
# Only known words get a capital at the start of a sentence, since any other may be the name of a file or a lane.
_LOWER_CASE_OPENING = re.compile(r"(?:^|(?<=[.?] ))the ")


def in_command_words(text: str) -> str:
    """Reword a text for the command's user, and leave nothing out."""
    draft = _Draft(text)
    return draft.finish(draft.text)


def needs_python(advice: str) -> bool:
    """Return whether the advice names a Python function, or an argument that the command has no option for."""
    return _PYTHON_ONLY.search(_Draft(advice).text) is not None


def reword_by_sentence(message: str) -> str:
    """Reword a message for the command's user, and drop each sentence after the first that only Python could follow.

    This is for messages that hold their cause and their advice in one string: exceptions, the warnings of other
    libraries and the check's verdict. A finding keeps the two apart, and has `Finding.command_text` instead.
    """
    draft = _Draft(message)
    first, *others = _BETWEEN_SENTENCES.split(draft.text)
    return draft.finish(" ".join([first, *(sentence for sentence in others if not _PYTHON_ONLY.search(sentence))]))


def steps_of(advice: str) -> list[tuple[str, Settings]]:
    """Reword advice sentence by sentence, each with the options that it says to set.

    A sentence that only Python could follow is dropped, and one that offers a choice sets nothing.
    """
    draft, steps = _Draft(advice), []
    for sentence in _BETWEEN_SENTENCES.split(draft.text):
        if sentence and not _PYTHON_ONLY.search(sentence):
            settings = draft.settings_in(sentence)
            is_choice = len(settings) > 1 and (" or " in sentence or len(dict(settings)) < len(settings))
            steps.append((draft.finish(sentence, opens_sentence=True), [] if is_choice else settings))
    return steps


def with_flags(flag: str, values: Iterable[object]) -> list[str]:
    """Return the words that give an option each of some values. One that starts with a dash is joined to its flag."""
    pairs = ([f"{flag}={value}"] if str(value).startswith("-") else [flag, str(value)] for value in values)
    return [word for pair in pairs for word in pair]


class _Draft:
    """A half-reworded message. In its `text`, placeholders stand for the user's quoted words and for the options."""

    def __init__(self, message: str) -> None:
        self._pieces: list[str] = []
        self._settings: dict[str, tuple[str, list[str]]] = {}  # of each option that has a value, by its placeholder
        text = _QUOTED.sub(lambda quoted: self._set_aside(quoted[0]), message.replace("\x00", ""))
        text = _ARGUMENT.sub(self._set_option_aside, text)
        for place, words in _PLACES.items():
            text = re.sub(place, words, text)
        self.text = text

    def finish(self, text: str, *, opens_sentence: bool = False) -> str:
        """Turn `self.text`, or a part of it, into plain prose with no placeholders and no backticks."""
        text = _LOWER_CASE_OPENING.sub(lambda word: word[0].capitalize(), text)
        text = re.sub(r"`(\w+)`", lambda name: name[1].replace("_", " "), text).replace("`", "")
        opening = r"(?:^|(?<=\. ))" if opens_sentence else r"(?<=\. )"
        return self._put_back(re.sub(opening + _PLACEHOLDER, self._introduce_option, text))

    def settings_in(self, text: str) -> Settings:
        """Return the options with values in a part of `self.text`."""
        return [self._settings[found] for found in re.findall(_PLACEHOLDER, text) if found in self._settings]

    def _set_aside(self, piece: str) -> str:
        """Keep a piece from being reworded further, and return its placeholder."""
        self._pieces.append(piece)
        return f"\x00{len(self._pieces) - 1}\x00"

    def _put_back(self, text: str) -> str:
        """Replace each placeholder with its piece."""
        return re.sub(_PLACEHOLDER, lambda placeholder: self._pieces[int(placeholder[0][1:-1])], text)

    def _set_option_aside(self, argument: re.Match[str]) -> str:
        """Return the placeholder of an argument as an option, and note the values that it is given."""
        flag = f"--{(argument[1] or argument[2]).replace('_', '-')}"
        placeholder = self._set_aside(self._as_option(flag, argument))
        if argument[3] and argument[0] not in _FLAGS:
            with suppress(ValueError, SyntaxError):  # a long name may have been cut short
                given = ast.literal_eval(self._put_back(argument[3]))
                given = next((word for word, meant in WORDS.items() if given is meant), given)
                self._settings[placeholder] = flag, list(map(str, given if isinstance(given, list) else [given]))
        return placeholder

    def _as_option(self, flag: str, argument: re.Match[str]) -> str:
        """Spell an argument as on the command line: `normalize=True` becomes `--normalize yes`."""
        value = self._put_back(argument[3] or "").strip("[]").replace("', '", "' '")
        value = next((word for word, meant in WORDS.items() if value == repr(meant)), value)
        value = re.sub(r"^'([\w.+-]+)'$", r"\1", value)
        return _FLAGS.get(argument[0], f"{flag} {value}".strip())

    def _introduce_option(self, placeholder: re.Match[str]) -> str:
        """Put "The option" before a placeholder that stands for one, so that no sentence starts with dashes."""
        return f"The option {placeholder[0]}" if self._put_back(placeholder[0]).startswith("--") else placeholder[0]
