"""Every key of a TOML file with its kind, and the check of one table against them."""

from typing import Any

from ot_rss._support import validate
from ot_rss.decks.matching import PICKS
from ot_rss.execution.folders import KEEP
from ot_rss.state.failure_policy import MEANINGS
from ot_rss.toml_study import kinds
from ot_rss.toml_study.kinds import Kind, flag, list_of, number, one_of, path, positive, share, table, text, whole
from ot_rss.toml_study.problems import Place, Problems

Keys = dict[str, Kind]

SECTIONS: dict[str, Keys] = {
    "solver": {
        "command": kinds.command,
        "templates": list_of(path),
        "files": list_of(path),
        "success": kinds.sign,
        "failure": kinds.sign,
        "exit_codes": list_of(whole),
    },
    "coarse": {"constants": table, "cost": share},
    "question": {
        "limits": table,
        "target_probability": share,
        "statistics": list_of(text),
        "relative_width": share,
        "absolute_width": positive,
        "outputs": list_of(text),
        "confidence": share,
        "most_runs": whole,
        "least_runs": whole,
        "failed_runs": kinds.table_or(one_of(*MEANINGS)),
    },
    "run": {
        "workers": whole,
        "asynchronous": flag,
        "slurm": kinds.options_of_sbatch,
        "folder": path,
        "keep": one_of(*KEEP),
        "retries": whole,
        "failures_in_a_row": whole,
        "seconds_per_run": positive,
        "most_seconds": positive,
    },
}
TOP: Keys = {
    "title": text,
    "seed": whole,
    "version": text,
    "method": one_of("guided", "plain"),
    "earlier_runs": path,
    **dict.fromkeys(["inputs", "correlations", "computed", "outputs", *SECTIONS], table),
}
INPUT: Keys = {
    "law": text,
    "mean": number,
    "deviation": positive,
    "variation": share,
    "lower": number,
    "upper": number,
    "mode": number,
    "values": list_of(number),
    "chances": list_of(share),
    "parameters": kinds.table_or(list_of(number)),
    "value": number,
    "unit": text,
}
OUTPUT: Keys = {
    "file": path,
    "pattern": kinds.pattern,
    "pick": one_of(*PICKS),
    "column": kinds.heading_or_number,
    "along": kinds.heading_or_number,
    "at": kinds.table_or(lambda value: list_of(number)(value) if isinstance(value, list) else number(value)),
    "formula": text,
    "max": text,
    "min": text,
    "unit": text,
    "along_unit": text,
}
SIGN: Keys = {"file": path, "pattern": kinds.pattern}
PLACES: Keys = {"from": number, "to": number, "count": whole}
LIMIT: Keys = {"lower": number, "upper": number}

# What other programs call some keys.
_OTHER_NAMES = {
    "deviation": "std sd stdev stddev sigma std_dev std_deviation standard_deviation",
    "variation": "cov cv coefficient_of_variation",
    "mean": "mu average nominal",
    "lower": "min minimum low lower_bound",
    "upper": "max maximum high upper_bound",
    "law": "distribution dist type",
    "chances": "probabilities weights",
    "pattern": "regex regexp",
    "most_runs": "budget runs samples max_runs",
    "least_runs": "min_runs",
    "seconds_per_run": "timeout time_limit",
    "workers": "jobs cores processes",
    "inputs": "variables",
    "outputs": "responses",
    "title": "name",
}


def checked(given: Any, keys: Keys, place: Place, problems: Problems, required: tuple[str, ...] = ()) -> dict[str, Any]:
    """Return the sound values of a table, and note the others. A misspelt key counts as the likely one."""
    values = {}
    with problems.at(*place):
        seen = set()
        for key, value in table(given).items():
            meant = key if key in keys else _meant(key, keys, (*place, key), problems)
            if meant and meant not in seen:
                seen.add(meant)
                with problems.at(*place, key):
                    values[meant] = keys[meant](value)
        if missing := [key for key in required if key not in seen]:
            raise ValueError(f"{'it' if place else 'the file'} lacks {validate.listed(missing)}")
    return values


def _meant(key: str, keys: Keys, place: Place, problems: Problems) -> str | None:
    """Note an unknown key, and return the one that it is probably a slip for."""
    by_other_name = (each for each in keys if key.casefold() in _OTHER_NAMES.get(each, "").split())
    meant = next(by_other_name, None)
    homes = [f"under [{name}]" for name, section in SECTIONS.items() if key in section]
    homes += ["at the top of the file, before any heading"] * (key in TOP and TOP[key] is not table)
    if not meant and homes and len(place) <= 2:
        problems.add(place, f"this key belongs {homes[0]}")
        return None
    meant = meant or kinds.likely(key, keys)
    advice = f"Did you mean {meant}?" if meant else f"The keys here are {validate.listed(list(keys), 20)}"
    problems.add(place, f"unknown key. {advice}")
    return meant
