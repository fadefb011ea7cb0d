"""Python loads this into the user's command and its children, through PYTHONPATH.

Any Python may run it, so the hooks themselves are in portside_names.py.
"""

import os
import sys


def load_users_own():
    """Python imports only the first sitecustomize, so this one imports the next."""
    folder = os.path.dirname(os.path.abspath(__file__))
    sys.path[:] = [each for each in sys.path if os.path.abspath(each) != folder]
    this = sys.modules.pop("sitecustomize")
    try:
        import sitecustomize  # noqa: F401
    except ImportError as error:
        if getattr(error, "name", "sitecustomize") != "sitecustomize":
            raise
    finally:
        sys.modules.setdefault("sitecustomize", this)


if os.environ.get("PORTSIDE_NAMES") and sys.version_info >= (3, 5):
    import portside_names

    portside_names.install()
load_users_own()
