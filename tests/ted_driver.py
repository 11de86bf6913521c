"""A database with the common writes as methods, for tests that need no router or daemon."""

from nmmcp.ted import database
from nmmcp.ted.calls import Handlers


class Ted(database.Ted):
    def update(self, changes, **options):
        return Handlers(self).update(changes, **options)

    def load(self, network):
        return Handlers(self).load(network, dry_run=False)["version"]

    def reserve(self, options, budget):
        return Handlers(self).reserve(options, budget)

    def release(self, name):
        return Handlers(self).release(name)

    def set_demands(self, demands):
        return Handlers(self).set_demands(demands)


def restore(ted, backup):
    return Handlers(ted).restore(backup)
