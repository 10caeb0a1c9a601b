import pqr_control

project = "pqr_control"
release = pqr_control.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]
autodoc_typehints = "none"
autodoc_member_order = "bysource"
default_role = "literal"
myst_heading_anchors = 3
numpydoc_show_class_members = False
# Parameters that are missing, unknown or out of order, and sections that are unknown or misplaced.
numpydoc_validation_checks = {"GL06", "GL07", "PR01", "PR02", "PR03"}
# These take python-control's arguments, or are not built by users.
numpydoc_validation_exclude = {
    r"\.feedback$",
    r"\.__\w+__$",
    r"\.(Basin|Certificate|DegreeComparison|LevelSet|Problem|RefinementReport|ClosedLoopResponse)$",
}
html_theme_options = {"page_width": "1200px"}
