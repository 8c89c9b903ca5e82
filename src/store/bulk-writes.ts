import type { Unit } from "../journal/recorder.js";
import type { Pool } from "../pool/pool.js";
import type { RemoteSession } from "../pool/remote.js";
import { closedError, type Session } from "../pool/session.js";
import { type Steps, unless } from "../pool/steps.js";
import type { BulkJob } from "../write/job.js";
import { sizeTest } from "../write/size.js";
import type { Pacing } from "./pacing.js";

/** The two ends of a transaction, which are the committer's. */
export interface Ends {
  begin(session: Session, since: number): Promise<Unit>;
  /** Makes the last writes, and gives what to call after the commit. */
  seal(unit: Unit, job: BulkJob): () => void;
}

/** Runs the bulk jobs of whoever has the writer: a large one on another thread, where it can. */
export class BulkWrites {
  /** A commit that has been decided, and is yet to be announced. It never rejects. */
  committing: Promise<void> | undefined;
  #remote: RemoteSession | undefined;
  #closed = false;

  constructor(
    private readonly pool: Pool,
    private readonly pacing: Pacing,
    private readonly ends: Ends,
  ) {}

  async run<T>(job: BulkJob<T>, since: number): Promise<T> {
    // It is weighed under the file's lock, so that a wait for that which fails has read no row.
    const weighed = function* (session: Session): Steps<T> {
      if (job.weigh) yield yield* job.weigh();
      return yield* job.steps(session);
    };
    const result =
      (await this.#here(job, since, ({ session, after }) =>
        unless(sizeTest(session, job, after), weighed(session)),
      )) ??
      (await this.#remotely(job, since)) ??
      (await this.#here(job, since, ({ session }) => unless(() => false, job.steps(session))));
    return (result as [T])[0];
  }

  /** Gives up a job that is on another thread, unless it is committing. */
  async close(): Promise<void> {
    this.#closed = true;
    await this.#remote?.close();
  }

  /** Rolls back where the steps give no result. */
  async #here<T>(
    job: BulkJob<T>,
    since: number,
    steps: (unit: Unit) => Steps<[T] | undefined>,
  ): Promise<[T] | undefined> {
    const session = this.pool.writer;
    const unit = await this.ends.begin(session, since);
    const result = await this.#pace(steps(unit));
    const announce = result && this.ends.seal(unit, job);
    session.run(result ? "COMMIT" : "ROLLBACK");
    announce?.();
    return result;
  }

  /** Gives no result where there can be no thread. */
  async #remotely<T>(job: BulkJob<T>, since: number): Promise<[T] | undefined> {
    if (this.#closed) throw closedError();
    const { writerGate } = this.pool;
    const session = this.pool.remoteWriter();
    if (!session) return undefined;
    this.#remote = session;
    try {
      if (!(await writerGate.excuse(session.open()))) return undefined;
      const unit = await this.ends.begin(session, since);
      const result = await this.#pace(job.steps(session));
      const announce = this.ends.seal(unit, job);
      const commit = writerGate
        .excuse(session.commit())
        .then(announce)
        .finally(() => {
          this.committing = undefined;
        });
      this.committing = commit.catch(() => {});
      await commit;
      return [result];
    } finally {
      await writerGate.excuse(session.close());
      this.#remote = undefined;
    }
  }

  #pace<T>(steps: Steps<T>): Promise<T> {
    return this.pool.writerGate.excuse(this.pacing.run(steps));
  }
}
