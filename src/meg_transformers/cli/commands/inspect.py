import json
from typing import Annotated, Any

from typer import Exit, Option, echo

from meg_transformers.cli import options


@options.reads_recordings
def inspect(
    data: options.Data,
    as_json: Annotated[bool, Option("--json", help="Print JSON.")] = False,
    **reading: Any,
) -> None:
    """Show what is in recordings, and what will go wrong. Exits with 1 if any cannot be used."""
    from meg_transformers.hub.resources import resolve_data
    from meg_transformers.recordings.finding import search
    from meg_transformers.recordings.survey import survey
    from meg_transformers.storage.layout import MANIFEST

    data = resolve_data(data)
    overview: dict[str, Any]
    if len(data) == 1 and (data[0] / MANIFEST).is_file():
        from meg_transformers.data.store import PreparedData

        overview = PreparedData(data[0]).survey() | {"passed_over": []}
    else:
        sources, passed_over = search(data, **reading)
        overview = survey(sources)
        overview["passed_over"] = [{"path": str(path), "reason": reason} for path, reason in passed_over.items()]
    echo(json.dumps(overview, indent=2, ensure_ascii=False) if as_json else "\n".join(_lines(overview)))
    if any(entry["errors"] for entry in overview["recordings"]):
        raise Exit(1)


def _lines(found: dict[str, Any]) -> list[str]:
    lines = []
    for entry in found["recordings"]:
        lines.append(entry["name"])
        if "duration" in entry:
            facts = {
                "system": entry["system"],
                "subject": entry["subject"] or "not named",
                "channels": ", ".join(f"{count} {kind}" for kind, count in entry["channels"].items()),
                "bads": ", ".join(entry["bads"]) or "none",
                "rate": f"{entry['sfreq']:g} Hz",
                "duration": f"{entry['duration']:.1f} s, of which {entry['usable_duration']:.1f} s are usable",
                "conditions": _counts(entry["conditions"]),
            }
            lines += [f"  {name:<11} {value}" for name, value in facts.items()]
        lines += [f"  {kind:<11} {text}" for kind in ("warning", "error") for text in entry[f"{kind}s"]]
    if len(found["recordings"]) > 1:
        lines.append(f"In all: {len(found['recordings'])} recordings, {found['duration']:.0f} s")
        lines.append(f"  {'subjects':<11} {', '.join(found['subjects']) or 'not named'}")
        lines.append(f"  {'conditions':<11} {_counts(found['conditions'])}")
        lines += [f"  {name:<11} {_counts(counts, 8)}" for name, counts in found["labels"].items()]
    if len(found["subjects"]) > 1:
        lines.append(f"By subject: {len(found['subjects'])}")
        for subject, own in found["by_subject"].items():
            events = [_counts(own["conditions"], 8)] if own["conditions"] else []
            labels = [f"{name} {_counts(counts, 4)}" for name, counts in own["labels"].items()]
            lines.append(f"  {subject:<11} " + "; ".join([f"recordings: {own['recordings']}", *events, *labels]))
    if found["passed_over"]:
        lines.append(f"Passed over: {len(found['passed_over'])}")
        lines += [f"  {entry['path']}: {entry['reason']}" for entry in found["passed_over"]]
    return lines


def _counts(counts: dict[str, int], limit: int = 30) -> str:
    shown = ", ".join(f"{name!r} × {count}" for name, count in list(counts.items())[:limit])
    return (shown or "none") + (f" and {len(counts) - limit} more" if len(counts) > limit else "")
