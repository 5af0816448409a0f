"""A scrape of /metrics, read with Prometheus's own Python parser."""

import urllib.request

from prometheus_client.parser import text_string_to_metric_families

from harness import PATIENCE

DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def http_get(url, token=None, tls=None):
    opener = DIRECT
    if tls:
        secure = urllib.request.HTTPSHandler(context=tls.ssl_context())
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}), secure)
    headers = {"Authorization": f"Bearer {token}"} if token else {}
    with opener.open(urllib.request.Request(url, headers=headers), timeout=PATIENCE) as response:
        return response.read().decode()


class Metrics:
    def __init__(self, text):
        self.text = text
        families = list(text_string_to_metric_families(text))
        self.types = {family.name: family.type for family in families}
        self.samples = [sample for family in families for sample in family.samples]

    def select(self, name, **labels):
        """The samples of that name that have at least those labels."""
        return [s for s in self.samples if s.name == name and labels.items() <= s.labels.items()]

    def total(self, name, **labels):
        """Their sum, which is 0 if there is none."""
        return sum(sample.value for sample in self.select(name, **labels))

    def by(self, label, name, **labels):
        """Their sums for each value of `label`."""
        sums = {}
        for sample in self.select(name, **labels):
            sums[sample.labels[label]] = sums.get(sample.labels[label], 0) + sample.value
        return sums
