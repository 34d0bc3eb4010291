"""Find Chromium for the site tests. Run as a script, it installs Debian's if it can."""

import os
import shutil
import subprocess

MISSING = (
    "Chromium was not found, so the tests of the website are skipped. Install it "
    "(sudo apt-get install chromium), or set CHROMIUM to the path of Chromium or Chrome."
)


def find() -> str | None:
    names = [os.environ.get("CHROMIUM", "chromium"), "chromium-browser", "google-chrome"]
    return next(filter(None, map(shutil.which, names)), None)


def main() -> None:
    if not find() and shutil.which("apt-get") and os.geteuid() == 0:
        for command in (["update"], ["install", "-y", "--no-install-recommends", "chromium"]):
            environment = os.environ | {"DEBIAN_FRONTEND": "noninteractive"}
            subprocess.run(["apt-get", "-qq", *command], env=environment, check=False)
    if not find():
        print(MISSING)


if __name__ == "__main__":
    main()
