import gc


def pytest_collection_finish():
    # The libraries' objects last as long as the tests, and searching them for garbage again and again takes long.
    gc.collect()
    gc.freeze()
    gc.set_threshold(20_000)
