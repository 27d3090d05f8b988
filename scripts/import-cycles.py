#!/usr/bin/env python3
"""Fail if the modules of any folder under `src` import each other in a cycle.

A module's imports are those of all the files beneath it. A name that a parent re-exports counts as an import of
the module that defines it. What a folder's `mod.rs` defines by itself counts as one more module of that folder.
Test code is left out.
"""

import itertools
import re
import sys
from collections import defaultdict
from collections.abc import Iterator
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

Module = tuple[str, ...]
USE = re.compile(r"^\s*(pub(?:\([\w :]+\))? )?use ([^;]+);", re.MULTILINE)
NOT_CODE = re.compile(r'//.*|"(?:\\[\s\S]|[^"\\])*"|\'(?:\\.|[^\'\\])\'')


def paths_in(tree: str) -> Iterator[Module]:
    """Expands the braces of a `use` declaration."""
    prefixes: list[Module] = [()]
    path: Module = ()
    for token in re.findall(r"\bas \w+|\w+|[{},*]", tree + ","):
        if token == "{":
            prefixes.append(prefixes[-1] + path)
            path = ()
        elif token in ",}":
            if path:
                yield prefixes[-1] + path
            path = ()
            if token == "}":
                prefixes.pop()
        elif token != "self" and not token.startswith("as "):
            path += (token,)


class Crate:
    def __init__(self, root: Path) -> None:
        self.code: dict[Module, str] = {}
        for file in root.rglob("*.rs"):
            parts = file.relative_to(root).with_suffix("").parts
            if "tests" not in parts:
                text = re.split(r"#\[cfg\(test\)\]\s*mod \w+ \{", file.read_text())[0]
                self.code[parts[:-1] if parts[-1] in ("mod", "lib") else parts] = NOT_CODE.sub("", text)

    def definer(self, module: Module, path: Module) -> Module | None:
        """The module that defines what `path` names in `module`, or `None` if that is outside the crate."""
        if not path:
            return module
        first, rest = path[0], path[1:]
        if first in ("crate", "super"):
            return self.definer(() if first == "crate" else module[:-1], rest)
        if (*module, first) in self.code:
            return self.definer((*module, first), rest)
        for _, tree in USE.findall(self.code.get(module, "")):
            for imported in paths_in(tree):
                if imported[-1] == first:
                    return self.definer(module, imported + rest) if self.is_own(module, imported) else None
        return module

    def is_own(self, module: Module, path: Module) -> bool:
        return path[0] in ("crate", "super") or (*module, path[0]) in self.code

    def imports(self, module: Module) -> Iterator[tuple[Module, str]]:
        """Each with the name that is imported. A re-export counts only if the module uses the name too."""
        code = self.code[module]
        body = re.sub(r"pub\(in [\w:]+\)", "", USE.sub("", code))
        paths = [tuple(path.split("::")) for path in re.findall(r"(?<![\w:.])\w+(?:::\w+)+", body)]
        for is_public, tree in USE.findall(code):
            paths += [path for path in paths_in(tree) if not is_public or re.search(rf"\b{path[-1]}\b", body)]
        for path in paths:
            if self.is_own(module, path) and (definer := self.definer(module, path)) is not None:
                yield definer, path[-1]


def main() -> None:
    crate = Crate(Path(sys.argv[1] if len(sys.argv) > 1 else "src"))
    # For each folder: which of its modules imports which, and by what names.
    folders: dict[Module, dict[str, dict[str, set[str]]]] = defaultdict(lambda: defaultdict(lambda: defaultdict(set)))
    for module in crate.code:
        for definer, name in crate.imports(module):
            ours, theirs = (*module, "mod.rs"), (*definer, "mod.rs")
            if ours != theirs:
                depth = next(depth for depth, pair in enumerate(zip(ours, theirs, strict=False)) if pair[0] != pair[1])
                folders[module[:depth]][ours[depth]][theirs[depth]].add(name)
    cycles = 0
    for folder, graph in sorted(folders.items()):
        while True:
            try:
                TopologicalSorter(graph).prepare()
                break
            except CycleError as error:
                cycle = error.args[1][::-1]
                steps = list(itertools.pairwise(cycle))
                print(f"src/{'/'.join(folder)}: " + " ".join(f"{a} [{', '.join(sorted(graph[a][b]))}]" for a, b in steps), cycle[0])
                importer, imported = min(steps, key=lambda step: len(graph[step[0]][step[1]]))
                del graph[importer][imported]
                cycles += 1
    sys.exit(f"{cycles} import cycles" if cycles else 0)


if __name__ == "__main__":
    main()
