import contextlib
import gc

import pytest

from tests.live.rig import Rig


@pytest.fixture
async def rig(tmp_path):
    gc.collect()  # the previous test's address spaces would otherwise stall this one's servers
    async with contextlib.AsyncExitStack() as stack:
        made = Rig(tmp_path, stack)
        stack.callback(made.kill_all)
        yield made
