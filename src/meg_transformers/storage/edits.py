"""Carry a user's edits of a card over to its next version."""

from difflib import SequenceMatcher
from pathlib import Path

from meg_transformers.errors import InputError, warn


def read_card(path: Path) -> str:
    """Read a card that a user may have edited."""
    try:
        return path.read_text(encoding="utf-8-sig")
    except UnicodeDecodeError as error:
        raise InputError(f"{path} is damaged, or not in UTF-8. Save it as UTF-8, or delete it.") from error


def merge_edits(original: str, edited: str, new: str) -> str:
    """Make in `edited` the changes from `original` to `new`. Lines that the user changed stay as the user has them."""
    before, theirs, ours = (text.splitlines(keepends=True) for text in (original, edited, new))
    blocks = SequenceMatcher(None, before, theirs, autojunk=False).get_matching_blocks()
    kept = {old + step: now + step for old, now, size in blocks for step in range(size)}
    result, overruled = list(theirs), False
    for change, start, stop, first, last in SequenceMatcher(None, before, ours, autojunk=False).get_opcodes():
        if change == "equal":
            continue
        written = [line for line in range(start, stop) if before[line].strip()]
        overruled |= any(line not in kept for line in written)
        if stop - start == last - first:
            for line in kept.keys() & range(start, stop):
                result[kept[line]] = ours[first + line - start]
        # Blank lines match anywhere, so they cannot say whether the passage is still in the user's card.
        elif any(line in kept for line in written or _nearest_text(before, start)):
            for line in kept.keys() & range(start, stop):
                result[kept[line]] = ""
            place = max((kept[line] for line in kept if line < stop), default=0)
            result[place] += "".join(ours[first:last])
    if overruled:
        warn("The card keeps lines that you rewrote, although their facts have changed. Check that they still hold.")
    return "".join(result)


def _nearest_text(lines: list[str], place: int) -> list[int]:
    """Return the lines with text that lie just before and just after a place."""
    filled = [number for number, line in enumerate(lines) if line.strip()]
    return [number for number in filled if number < place][-1:] + [number for number in filled if number >= place][:1]
