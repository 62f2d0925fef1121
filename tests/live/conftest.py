import contextlib
import gc

import pytest
import pytest_asyncio

from tests.live.rig import Rig


@contextlib.asynccontextmanager
async def new_rig(folder):
    gc.collect()  # the previous test's address spaces would otherwise stall this one's servers
    async with contextlib.AsyncExitStack() as stack:
        made = Rig(folder, stack)
        stack.callback(made.kill_all)
        yield made


@pytest.fixture
async def rig(tmp_path):
    async with new_rig(tmp_path) as made:
        yield made


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def shared_rig(tmp_path_factory):
    """For tests that can use one daemon in turn, as each start costs seconds."""
    async with new_rig(tmp_path_factory.mktemp("rig")) as made:
        yield made
