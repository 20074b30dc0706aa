"""Prints the licences of the libraries that are built into the program. Run it in the project's folder, after a build."""

import json
import re
import subprocess
from pathlib import Path


def output(command: str) -> str:
    return subprocess.run(command.split(), capture_output=True, text=True, check=True).stdout


def folders() -> dict[str, Path]:
    linked = set(output("cargo tree --locked --edges normal,no-proc-macro --prefix none --format {p}").splitlines())
    host = re.findall(r"host: (.*)", output("rustc -vV"))[0]
    packages = json.loads(output(f"cargo metadata --locked --format-version 1 --filter-platform {host}"))["packages"]
    crates = [it for it in packages if f"{it['name']} v{it['version']}" in linked]
    pages = map(Path, output("npm --prefix console ls --omit dev --all --parseable").splitlines()[1:])
    named = {f"{it['name']} {it['version']} ({it['license']})": Path(it["manifest_path"]).parent for it in crates}
    return named | {folder.name: folder for folder in pages}


def main() -> None:
    users: dict[str, list[str]] = {}
    for name, folder in folders().items():
        files = [it for it in sorted(folder.iterdir()) if re.match("licen[cs]e|copying|notice", it.name.lower())]
        texts = [it.read_text(errors="replace").strip() for it in files if it.is_file()]
        for text in texts or ["These come with no text of their licence."]:
            users.setdefault(text, []).append(name)
    for text, names in users.items():
        print("=" * 80, *names, "", text, "", sep="\n")


if __name__ == "__main__":
    main()
