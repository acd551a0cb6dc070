"""Take the folders out of a report, since its page is passed on and they name users, servers and customers."""

import re
from collections.abc import Mapping
from typing import Any

_ROOT = r"(?:file:/+|(?:\\\\[?.]\\)?[A-Za-z]:[\\/]+|~[\w.-]*[\\/]+|\\{2,}|/+(?=\S))"
_START = r"(?<![\w.)\]</\\])"  # a path begins a word, which "1/mm" does not
# In a sentence a folder's name may have a few spaces, but not after the end of a clause or of a file's name.
_FOLDER = r"[^\s\\/]+(?:(?<![.,;:])(?<!\.\w{2})(?<!\.\w{3})(?<!\.\w{4}) [^\s\\/]+){0,3}(?<![ ('\"][A-Za-z]:)[\\/]+"


def without_folders(report: Mapping[str, Any]) -> dict[str, Any]:
    r"""Return a report in which every absolute path is cut down to its last name, in values and in sentences.

    Examples
    --------
    >>> without_folders({"given": {"prior": "/home/ann/w.pt"}, "warnings": [r"Is D:\Ann Lee\a.tif in 1/mm?"]})
    {'given': {'prior': 'w.pt'}, 'warnings': ['Is a.tif in 1/mm?']}
    """
    # The folders of values that are paths are known exactly, whatever their names hold.
    values = [*report.get("scan", {}).get("files", ()), *report.get("given", {}).values()]
    paths = (value for value in values if isinstance(value, str) and re.match(_ROOT, value))
    known = {path[: end.end()] for path in paths for end in re.finditer(r"[^\\/][\\/](?=.)", path)}
    starts = [*map(re.escape, sorted(known, key=len, reverse=True)), _ROOT]
    folders = re.compile(rf"{_START}(?:{'|'.join(starts)})(?:{_FOLDER}(?=[^\s.,;:]|\.\w))*")

    def cleaned(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {cleaned(key): cleaned(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [cleaned(item) for item in value]
        return folders.sub("", value) if isinstance(value, str) else value

    return cleaned(report)
