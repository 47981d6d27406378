from corefs_fuse.batches import batches


def test_batches_keep_the_order_and_both_limits():
    assert list(batches(range(5), 2)) == [[0, 1], [2, 3], [4]]
    words = ["a", "bb", "too long", "c", "d", "e"]
    assert list(batches(words, 3, len, most=2)) == [["a", "bb"], ["too long"], ["c", "d"], ["e"]]
    assert list(batches([], 3)) == []
