"""Audits leave the process as they found it, and workers keep their own clocks."""

import threading
import time

import joblib
import threadpoolctl

from statsmodels_stability.search import many_coefficients as execution


def blas_threads():
    return [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]


def test_overlapping_audits_restore_blas(results, monkeypatch):
    entered = {name: threading.Event() for name in "xz"}
    released = {name: threading.Event() for name in "xz"}
    inside = []

    def waiting(*arguments, original=execution.audit_column):
        name = threading.current_thread().name
        entered[name].set()
        assert released[name].wait(60)
        pools = threadpoolctl.ThreadpoolController().select(user_api="blas").info()
        inside.append({pool["num_threads"] for pool in pools})
        return original(*arguments)

    monkeypatch.setattr(execution, "audit_column", waiting)
    before, audit = blas_threads(), results.finite_sample_stability
    threads = [threading.Thread(target=audit, args=[name], name=name) for name in "xz"]
    for thread in threads:
        thread.start()
        assert entered[thread.name].wait(60)
    for thread in threads:  # The first to start is the first to end.
        released[thread.name].set()
        thread.join()
    assert inside == [{1}, {1}] and blas_threads() == before


def test_the_time_limit_starts_when_a_worker_does(results, monkeypatch):
    clock, late = time.time, []

    def slow_to_start(self, calls, original=joblib.Parallel.__call__):
        late.append(3600)
        return original(self, calls)

    monkeypatch.setattr(time, "time", lambda: clock() + sum(late))
    monkeypatch.setattr(joblib.Parallel, "__call__", slow_to_start)
    with joblib.parallel_config(backend="threading"):
        audit = results.finite_sample_stability(time_limit=600, n_jobs=2)
    assert late and all(record.exact for record in audit.values())
