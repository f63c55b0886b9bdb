"""Writing a deployment's files without losing anything that a user wrote."""

import base64
import hashlib
import re
import zipfile
from importlib import metadata, resources
from pathlib import Path

import nashmesh
from nashmesh.atomic import write_atomically
from nashmesh.config.split import MARK, refuse_to_replace
from nashmesh.deploy.requirements import metadata_for_nodes

_WHEEL = "Wheel-Version: 1.0\nGenerator: nashmesh\nRoot-Is-Purelib: true\nTag: py3-none-any\n"


def write_generated(path: Path, text: str) -> None:
    """Write a text file under a comment that lets a later `split` replace it."""
    refuse_to_replace(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    script = text.startswith("#!")
    marked = text.replace("\n", f"\n{MARK}\n", 1) if script else f"{MARK}\n{text}"
    path.write_text(marked, encoding="utf-8", newline="\n")
    path.chmod(0o755 if script else 0o644)


def write_secret(path: Path, data: bytes) -> None:
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    write_atomically(path, data, private=True)


def template(name: str, **values: str) -> str:
    """A file of templates/, with each @KEY@ replaced."""
    text = (resources.files("nashmesh.deploy") / "templates" / name).read_text(encoding="utf-8")
    return re.sub(r"@([A-Z_]+)@", lambda match: values[match[1].lower()], text)


def write_wheel(folder: Path) -> Path:
    """The running nashmesh as a wheel, so that a node needs no index to get this very code."""
    distribution, package = metadata.distribution("nashmesh"), Path(nashmesh.__file__).parent
    info = f"nashmesh-{distribution.version}.dist-info"
    contents = {
        f"nashmesh/{file.relative_to(package).as_posix()}": file.read_bytes()
        for file in sorted(package.rglob("*"))
        # The example games stay behind, since the game being split may be one of them.
        if file.is_file() and "__pycache__" not in file.parts and file.suffix != ".toml"
    }
    contents[f"{info}/METADATA"] = metadata_for_nodes(
        distribution.read_text("METADATA") or ""
    ).encode()
    for name in ("entry_points.txt", "licenses/LICENSE"):
        contents[f"{info}/{name}"] = (distribution.read_text(name) or "").encode()
    contents[f"{info}/WHEEL"] = _WHEEL.encode()
    record = [f"{name},sha256={_digest(data)},{len(data)}\n" for name, data in contents.items()]
    contents[f"{info}/RECORD"] = "".join([*record, f"{info}/RECORD,,\n"]).encode()

    path = folder / f"nashmesh-{distribution.version}-py3-none-any.whl"
    folder.mkdir(parents=True, exist_ok=True)
    for older in folder.glob("nashmesh-*-py3-none-any.whl"):
        older.unlink()
    with zipfile.ZipFile(path, "w") as wheel:
        for name, data in contents.items():
            entry = zipfile.ZipInfo(name)  # with no date, so that Docker's cache holds
            entry.external_attr = 0o644 << 16
            wheel.writestr(entry, data, zipfile.ZIP_DEFLATED)
    return path


def _digest(data: bytes) -> str:
    return base64.urlsafe_b64encode(hashlib.sha256(data).digest()).rstrip(b"=").decode()
