"""Reads the code of a guide, for the tests that run it and for `make gallery`."""

import re


def read_code_blocks(page):
    """Return the file name, language and code of each block. The name is empty if the block is to be run."""
    text = page.read_text(encoding="utf-8")
    return re.findall(r"(?:`([\w/.]+)`:\n\n)?```(sh|python|yaml|r|tex|csv)\n(.*?)```", text, re.DOTALL)
