"""Whatever a user wrote stays text in a page."""

from html.parser import HTMLParser
from pathlib import PurePath

from mri_kfcs.io import pages


def test_text_is_escaped_once_wherever_it_stands():
    text = "\"'><script>a &amp; b</script>"
    link = pages.tag("a", text, href=pages.file_address(PurePath("javascript:a#b")), title=text)
    body = [text, pages.tag("p", pages.joined(" ", [link])), pages.table([[text], [text]])]
    tags = {}
    texts = []
    parser = HTMLParser()
    parser.handle_starttag = lambda name, attributes: tags.update({name: dict(attributes)})
    parser.handle_data = lambda data: texts.append(data.strip())
    parser.feed(pages.document("title", "", body))
    assert "script" not in tags and texts.count(text) == 4
    assert tags["a"] == {"href": "./javascript%3Aa%23b", "title": text}
