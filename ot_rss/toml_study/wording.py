"""The messages of the package name its methods. For someone who writes a TOML file, they name its keys instead."""

import re

from ot_rss.result.support import REMEDY

_REMEDY = (
    "The report lists their causes. After a repair, use ot-rss run --redo-failed. Or say what a failure means, with "
    "failed_runs under [question]."
)
_REREAD = 'with keep = "all" under [run], the kept folders are read again'
_IN_THE_FILE = {
    r"If the outputs are read wrongly, correct that, and call rereadOutputs\(\)\. If the deck is wrong, repair it, and "
    r"call redoFailedRuns\(\)": "Find the mistake with ot-rss check, correct it, and use ot-rss run --redo-failed",
    r" \(to repair a deck, call setModelVersion, .*?rereadOutputs\)\. To go on with this study, .*": (
        ". Nothing was overwritten. You can restore it. Or, for a repair that leaves the earlier outputs right, add "
        'version = "repaired" at the top of the file. Or start a new study, from a copy of the file under another name'
        f" ({_REREAD} after a change of the outputs alone). A corrected success or failure is no such repair, since "
        "earlier runs may have failed unnoticed."
    ),
    r"if every run has kept its folder, call rereadOutputs": _REREAD,
    r"To go on with this study, restore the model\. .*": (
        "Nothing was overwritten. You can restore it, or start a new study from a copy of the file under another name."
    ),
    r"give its function to addDerivedOutput": "put it back under [outputs]",
    r"and call addDerivedOutput again": "and run the study again",
    r"call setExecutor\(Slurm\(\)\)": "put slurm back under [run]",
    r"the argument computed": "the section [computed]",
    r"(call )?setAsynchronous\(True\)": "asynchronous = true under [run]",
    r"(call )?setMinimumCallsNumber(\(\))?": "least_runs",
    r"(call )?setMaximumConsecutiveFailures": "failures_in_a_row",
    r"call setRunFolder": "set folder under [run]",
    r"setRunFolder": "folder under [run]",
    r"setFailedRunPolicy(\('\w+'\))?": "failed_runs",
    r"Wait for its run\(\) to end, or read it meanwhile with .*": "Wait for that to end, or use ot-rss show meanwhile.",
    r", or call setOutputDescription": " as under [inputs] and [outputs]",
    r"interpolate it, as Column\(file, name, at=\.\.\.\) does": 'give it at, or read its peak with pick = "max"',
    r"(and call|with) redoFailedRuns\(\)": r"\1 ot-rss run --redo-failed",
    r"in setCoarseModel": "under [coarse]",
    r"(call )?setStatistics\(\)": "statistics",
    r"policy\[('[^']*')\]": r"the meaning of \1",
    r"maximumCallsNumber": "most_runs",
    r"minimumCallsNumber": "least_runs",
    r"the maximum time duration": "most_seconds",
    r"the maximum calls number": "most_runs",
    r"the minimum calls number": "least_runs",
    r"the maximum run duration": "seconds_per_run",
    r"set an absolute width": "set absolute_width",
    r" \('[\w ]+' in getErrorBudget\)": "",
    r"call run\(\)( again)?": "run the study again",
    r"the next run\(\)": "the next ot-rss run",
    r"exitCodes": "exit_codes",
}


def in_words_of_the_file(message: str) -> str:
    """Return a message whose advice can be followed without Python."""
    message = message.replace(REMEDY, _REMEDY)
    for pattern, words in _IN_THE_FILE.items():
        message = re.sub(pattern, words, message)
    return message
