"""What a batch left in the folder ``out``."""

import csv
from html.parser import HTMLParser
from pathlib import Path


def summary():
    return list(csv.DictReader(Path("out/summary.csv").read_text("utf-8-sig").splitlines()))


def column(title):
    return [row[title] for row in summary()]


class Page(HTMLParser):
    def __init__(self):
        super().__init__()
        self.tags, self.texts, self.titles = [], [], []
        self.feed(Path("out/index.html").read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.texts.append(data)
        if self.tags and self.tags[-1][0] == "h3":
            self.titles.append(data)
