"""Meshing a Gmsh geometry (.geo). It is a script, so commands that reach outside it are refused."""

import importlib
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from fem_isp.runtime.errors import InputError

_TIME_LIMIT = 600  # The seconds that Gmsh may take, since a script may loop for ever.
_DEBIAN_PACKAGES = "libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1 libgomp1"
_OTHERWISE = "mesh it with Gmsh yourself and give the .msh file"

_STRING_OR_COMMENT = re.compile(r'("[^"]*")|//[^\n]*|/\*.*?(?:\*/|\Z)', re.DOTALL)
_OUTWARD_COMMANDS = (
    r"System|SystemCall|NonBlockingSystemCall|ExternalProcess|CommandLine|Onelab\w*|SendToServer",  # programs
    r"Include|Merge|MergeWithBoundingBox|Import|Structured|\w*File(?:Name|Exists)?",  # reading files
    r"Save|Print|Printf|CreateDir|Plugin",  # writing files
    r"GetEnv|GetValue|GetString|GetStringValue|SetString|Sleep|Exit",  # the process and its terminal
    r"General|Solver",  # options that name programs and files
    r"StringToName|S2N",  # could spell any of the above
)
_OUTWARD = re.compile(rf"(?<![A-Za-z_])(?:{'|'.join(_OUTWARD_COMMANDS)})(?![A-Za-z0-9_])")

_MESHER = """
import gmsh
gmsh.initialize(readConfigFiles=False)
gmsh.option.setNumber("General.Terminal", 0)
try:
    gmsh.open("geometry.geo")
    gmsh.model.mesh.generate(3)
except Exception as error:
    raise SystemExit(str(error))
# Gmsh saves only physical groups if there are any, even if they hold just the boundary.
gmsh.option.setNumber("Mesh.SaveAll", not gmsh.model.getPhysicalGroups(gmsh.model.getDimension()))
gmsh.option.setNumber("Mesh.SaveParametric", 0)
gmsh.option.setNumber("Mesh.Binary", 1)
gmsh.write("mesh.msh")
"""


def mesh_script(script: str) -> bytes:
    """The content of the .msh file that Gmsh makes from a geometry script."""
    # Gmsh gets exactly the text that was checked, so no command can hide in a doubtful comment.
    bare = _STRING_OR_COMMENT.sub(lambda match: match[1] or " " + "\n" * match[0].count("\n"), script)
    if command := _OUTWARD.search(bare):
        line = bare.count("\n", 0, command.start()) + 1
        raise InputError(
            f"line {line} uses {command[0]}, which can reach outside the file. Remove it, or {_OTHERWISE}"
        )
    try:
        importlib.import_module("gmsh")
    except (ImportError, OSError) as error:
        raise InputError(
            f"a .geo file needs Gmsh, which did not load ({error}). Install it with 'pip install gmsh', and "
            f"on Debian or Ubuntu its libraries with 'apt-get install {_DEBIAN_PACKAGES}'; or {_OTHERWISE}"
        ) from None

    # A folder of its own hides any .opt file, which Gmsh would run too; a process of its own contains
    # its output and its crashes.
    with tempfile.TemporaryDirectory() as folder:
        # Gmsh tells formats by their first characters, and these mean a script.
        Path(folder, "geometry.geo").write_text(f"/* */ {bare}\n", encoding="utf-8")
        try:
            run = subprocess.run(
                [sys.executable, "-c", _MESHER],
                cwd=folder,
                stdin=subprocess.DEVNULL,
                capture_output=True,
                timeout=_TIME_LIMIT,
            )
        except subprocess.TimeoutExpired:
            raise InputError(f"Gmsh did not finish within {_TIME_LIMIT} s: {_OTHERWISE}") from None
        if run.returncode or not Path(folder, "mesh.msh").is_file():
            reason = run.stderr.decode(errors="replace").strip().rpartition("\n")[2]
            raise InputError(f"Gmsh could not mesh it: {reason or 'it stopped without a message'}")
        return Path(folder, "mesh.msh").read_bytes()
