import threading

import pytest

from teaser_ros.ros.queues import Job, Worker, one_step


class Held:
    """A worker that is kept busy until `run`, so that the order of what follows is certain."""

    def __init__(self):
        self.done, self.errors, self._go, began = [], [], threading.Event(), threading.Event()
        self.worker = Worker("test", self.errors.append)
        self.worker.offer("hold", Job(one_step(lambda: (began.set(), self._go.wait())), self.errors.append))
        began.wait()

    def job(self, *labels, nbytes=0, sender=""):
        def steps():
            for index, label in enumerate(labels):
                if index:
                    yield
                self.done.append(label)

        return Job(steps(), self.errors.append, nbytes, sender)

    def run(self):
        self._go.set()
        assert self.worker.close(60)
        return self.done


def test_lanes_take_turns_step_by_step_and_each_keeps_its_order():
    held = Held()
    for lane, labels in (("a", "12"), ("a", "3"), ("b", "x"), ("b", "y")):
        held.worker.offer(lane, held.job(*labels))
    assert held.run() == list("1x2y3")


def test_a_full_lane_refuses_and_leaves_the_others_open():
    held = Held()
    assert [held.worker.offer(lane, held.job(lane), 2) for lane in "aaab"] == [True, True, False, True]
    assert held.run() == list("aba")
    assert not held.worker.offer("a", held.job("late"))


@pytest.mark.parametrize(("most_bytes", "kept"), [(0, [3]), (5, [3]), (25, [2, 3]), (40, [0, 1, 2, 3])])
def test_pushing_drops_the_oldest_and_counts_them(most_bytes, kept):
    held = Held()
    dropped = sum(held.worker.push("a", held.job(label, nbytes=10), most_bytes) for label in range(4))
    assert held.run() == kept and dropped == 4 - len(kept)


def test_neither_a_job_nor_its_handler_can_end_the_thread():
    held = Held()
    held.worker.offer("a", Job(one_step(lambda: 1 / 0), held.errors.append))
    held.worker.offer("a", Job(one_step(lambda: 1 / 0), lambda error: {}["key"]))
    held.worker.offer("a", held.job("after"))
    assert held.run() == ["after"]
    assert [type(error) for error in held.errors] == [ZeroDivisionError, KeyError]


def test_each_of_several_lasers_keeps_its_newest_scan_in_the_order_of_arrival():
    held = Held()
    scans = ["front 1", "rear 1", "side 1", "front 2", "rear 2"]
    assert [held.worker.push("a", held.job(scan, sender=scan[:-2]), 0) for scan in scans] == [0, 0, 0, 1, 1]
    assert sum(held.worker.push("b", held.job(None, sender=str(frame)), 0) for frame in range(50)) == 42
    assert list(filter(None, held.run())) == ["side 1", "front 2", "rear 2"]
