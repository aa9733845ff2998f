"""Print each dependency of the installed package, pinned to the lowest version that it allows."""

from importlib.metadata import requires

for requirement in requires("ot_rss") or []:
    if "extra ==" not in requirement:
        print(requirement.replace(">=", "==", 1))
