import re


def blocks(file, language):
    """The fenced code blocks of a Markdown file that are in this language."""
    return re.findall(rf"^```{language}\n(.*?)^```", file.read_text("utf-8"), re.M | re.S)
