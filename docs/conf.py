import shutil

import ot_rss

# An example is left out of the gallery where its solver is not installed.
SOLVERS = {"ngspice_": ["ngspice"], "calculix_": ["ccx"], "gmsh_": ["gmsh", "ccx"]}
LEFT_OUT = [name for name, programs in SOLVERS.items() if not all(map(shutil.which, programs))]
# What the estimators ask of a statistic. Users neither call nor write these.
HOOKS = {
    *("guiding", "joins_outputs", "output_columns", "on_arrays", "in_words", "width_scale", "tail", "tail_level"),
    *("influence", "influence_at", "influence_function", "leave_out", "indicator", "condition", "conditions"),
    *("signed_distance", "order"),
}

project = "ot_rss"
release = ot_rss.__version__
extensions = ["sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc", "myst_parser", "sphinx_gallery.gen_gallery"]
exclude_patterns = ["_build", "templates"]
templates_path = ["templates"]
myst_heading_anchors = 3
myst_enable_extensions = ["dollarmath"]

html_theme = "furo"
html_title = "ot_rss"
html_show_copyright = False

autodoc_typehints = "none"
numpydoc_show_class_members = False
sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py$",
    "ignore_pattern": "|".join(["__init__", *LEFT_OUT]),
    "within_subsection_order": "NumberOfCodeLinesSortKey",
    "download_all_examples": False,
    "write_computation_times": False,
    "min_reported_time": 600,
    "capture_repr": (),
}


def skip_members(app, what, name, member, skip, options):
    """Leave what comes from OpenTURNS to its own manual, and the hooks of the statistics to their source."""
    is_foreign = name == "thisown" or str(getattr(member, "__module__", "")).startswith("openturns")
    return True if is_foreign or name in HOOKS else None


def setup(app):
    app.connect("autodoc-skip-member", skip_members)
