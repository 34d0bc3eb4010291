"""A Sphinx extension: show the Binder and repository buttons once there is a repository.

Its address is ``repository.url`` in ``_config.yml``. While that is empty, a button would
point at nothing, so there is none.
"""

from sphinx.application import Sphinx
from sphinx.config import Config


def _configure(app: Sphinx, config: Config) -> None:
    options = config.html_theme_options
    if options.get("repository_url"):
        options["use_repository_button"] = True
    else:
        options["launch_buttons"] = {}


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("config-inited", _configure)
    return {"parallel_read_safe": True}
