import { NO_LABELS } from "../journal/events.js";
import type { Feed } from "../journal/feed.js";
import type { Mark } from "../journal/log.js";
import { Recorder, type Unit } from "../journal/recorder.js";
import { Retention } from "../journal/retention.js";
import type { JournalOptions } from "../journal/types.js";
import { Checkpoints } from "../pool/checkpoints.js";
import type { Pool } from "../pool/pool.js";
import { retryWhileBusy } from "../pool/retry.js";
import { closedError, type Session } from "../pool/session.js";
import { Thread } from "../pool/thread.js";
import { isFull } from "../pool/translate.js";
import type { Job, SingleJob } from "../write/job.js";
import { BulkWrites } from "./bulk-writes.js";
import type { Emitter } from "./emitter.js";
import { Pacing } from "./pacing.js";
import { Sweeper } from "./sweeper.js";

interface Queued {
  readonly job: SingleJob;
  readonly resolve: (result: unknown) => void;
  readonly reject: (error: unknown) => void;
}

/** Writes that wait together and will share a commit. */
interface Group {
  readonly members: Queued[];
  readonly since: number;
}

const LARGEST_GROUP = 4000;
/** A group times out as one, so it takes members only this long. */
const GROUP_OPEN_MS = 10;

/** Gives out the writer in turn, and sees each change committed and announced. */
export class Committer {
  /** Hears of each commit that changed something. */
  onCommit: ((after: number, last: number) => void) | undefined;
  /** Throws while the store is a replica that does not lead. */
  checkLead: (() => void) | undefined;
  readonly sweeper: Sweeper | undefined;
  readonly #pool: Pool;
  readonly #recorder: Recorder;
  readonly #checkpoints: Checkpoints;
  readonly #pacing = new Pacing();
  readonly #bulk: BulkWrites;
  #group: Group | undefined;
  /** The last bulk write to begin that is sure to end. A generator's rows may not. */
  #finishing: Promise<unknown> | undefined;
  #closed = false;

  constructor(
    feed: Feed,
    private readonly emitter: Emitter,
    journal: Required<JournalOptions>,
    leaptAt: number | undefined,
  ) {
    const retention = new Retention(journal, feed.needed);
    this.#pool = feed.pool;
    this.#recorder = new Recorder(feed, retention, leaptAt);
    this.#checkpoints = new Checkpoints(feed.pool);
    this.#bulk = new BulkWrites(feed.pool, this.#pacing, {
      begin: (session, since) => this.#inTurn(since, session),
      seal: (unit, job) => this.#seal(unit, NO_LABELS, job.replicated),
    });
    if (feed.pool.options.readonly) return;
    this.sweeper = new Sweeper(feed, retention, this.#checkpoints, journal.minAge);
  }

  get committing(): Promise<void> | undefined {
    return this.#bulk.committing;
  }

  /** Runs a job in its turn, and resolves once it is committed. */
  submit<T>(job: Job<T>): Promise<T> {
    if ("steps" in job) {
      return this.#exclusively((since) => {
        const result = this.#alone(job, since).finally(job.end);
        if (job.repeatable) this.#finishing = result.catch(() => {});
        return result;
      });
    }
    return new Promise((resolve, reject) => {
      const queued = { job, resolve: resolve as Queued["resolve"], reject };
      const now = performance.now();
      const open = this.#group;
      if (open && open.members.length < LARGEST_GROUP && now - open.since < GROUP_OPEN_MS) {
        open.members.push(queued);
      } else {
        this.#group = { members: [queued], since: now };
        void this.#serve(this.#group);
      }
    });
  }

  /** Opens a transaction in its turn. The caller must `release` the writer. */
  async begin(): Promise<Unit> {
    const since = await this.#enter();
    try {
      this.checkLead?.();
      return await this.#inTurn(since);
    } catch (error) {
      this.release();
      throw error;
    }
  }

  commit(unit: Unit, labels: readonly string[]): void {
    const announce = this.#seal(unit, labels);
    unit.session.run("COMMIT");
    announce();
  }

  /** Rolls back what is not committed, and passes the writer on. */
  release(): void {
    try {
      this.#pool.writer.rollback();
    } finally {
      this.#pacing.released();
      this.#pool.writerGate.leave();
    }
  }

  async vacuum(): Promise<void> {
    const pool = this.#pool;
    const thread = new Thread();
    await this.sweeper?.sweep();
    await this.#exclusively(async (since) => {
      pool.checkFile();
      await retryWhileBusy(since + pool.options.timeout, () =>
        pool.writerGate.excuse(thread.awaiting(pool.runAside(thread, ["VACUUM"]))),
      );
      // The file shrinks when the WAL is copied into it.
      await pool.writerGate.excuse(this.#checkpoints.truncate());
    }).finally(() => thread.end());
  }

  /** Lets a bulk write end that has begun, or that waits only for the trimming. */
  async finish(): Promise<void> {
    await this.sweeper?.stop();
    await this.#finishing;
  }

  /** Takes no more commits, and closes the sessions once `parting` has resolved. */
  async close(parting: Promise<unknown>): Promise<void> {
    this.#closed = true;
    void this.sweeper?.stop();
    await this.#bulk.close();
    await parting;
    // A checkpoint that is under way would leave the WAL behind.
    await this.#checkpoints.settled();
    this.#pool.close();
  }

  /** Makes the last writes, and gives what to call after the commit. */
  #seal(unit: Unit, labels: readonly string[], replicated = false): () => void {
    // The watches have ended, and could not be told of it.
    if (this.#closed && !replicated) throw closedError();
    if (!replicated) this.checkLead?.();
    const mark = this.#recorder.seal(unit, labels);
    this.#pool.checkFile();
    return () => this.#announce(unit, mark, labels);
  }

  #announce(unit: Unit, mark: Mark | undefined, labels: readonly string[]): void {
    this.#checkpoints.afterCommit();
    if (!mark) return;
    const [position] = mark;
    const duration = performance.now() - unit.since;
    this.#recorder.committed(unit, mark);
    this.onCommit?.(unit.after, position);
    if (this.#recorder.behind) void this.sweeper?.sweep(duration);
    this.#recorder.behind = false;
    this.emitter.emit("commit", { position, changes: position - unit.after, labels, duration });
  }

  /** Waits for the writer, and gives the time at which the wait began. */
  async #enter(): Promise<number> {
    // Later writes must not join a group that is ahead of this one.
    this.#group = undefined;
    const since = performance.now();
    await this.#pool.writerGate.enter();
    return since;
  }

  async #exclusively<T>(work: (since: number) => Promise<T>): Promise<T> {
    const since = await this.#enter();
    try {
      return await work(since);
    } finally {
      this.release();
    }
  }

  async #serve(group: Group): Promise<void> {
    const { members, since } = group;
    const close = (): void => {
      if (this.#group === group) this.#group = undefined;
    };
    let entered = false;
    try {
      await this.#pool.writerGate.enter();
      entered = true;
      const unit = await this.#inTurn(since);
      close();
      if (this.#tryTogether(unit, members)) return;
      for (const { job, resolve, reject } of members) {
        await this.#alone(job, performance.now()).then(resolve, reject);
      }
    } catch (error) {
      close();
      for (const { reject } of members) reject(error);
    } finally {
      if (entered) this.release();
    }
  }

  /**
   * Returns false, with nothing settled, where the transaction as a whole was lost, as to a full
   * disk: then it is not known whose fault that was, and each member must be tried alone.
   */
  #tryTogether(unit: Unit, members: readonly Queued[]): boolean {
    const { session } = unit;
    const settlements: (() => void)[] = [];
    try {
      for (const { job, resolve, reject } of members) {
        try {
          const result = job.run(session);
          settlements.push(() => resolve(result));
        } catch (error) {
          if (!session.inTransaction || isFull(error)) throw error;
          settlements.push(() => reject(error));
        }
      }
      this.commit(unit, NO_LABELS);
    } catch {
      session.rollback();
      return false;
    }
    for (const settle of settlements) settle();
    return true;
  }

  /** One job in a transaction of its own. A full disk is final only once the journal is trimmed. */
  async #alone<T>(job: Job<T>, since: number, mayRetry = true): Promise<T> {
    try {
      if (!("steps" in job && job.replicated)) this.checkLead?.();
      if ("steps" in job) return await this.#bulk.run(job, since);
      const unit = await this.#inTurn(since);
      const result = job.run(unit.session);
      this.commit(unit, NO_LABELS);
      return result;
    } catch (error) {
      this.#pool.writer.rollback();
      const roomier = mayRetry && isFull(error) && (await this.sweeper?.makeRoom());
      if (!roomier || ("steps" in job && !job.repeatable)) throw error;
      return this.#alone(job, performance.now(), false);
    }
  }

  #open(session: Session): Unit {
    session.run("BEGIN IMMEDIATE");
    try {
      return this.#recorder.begin(session);
    } catch (error) {
      session.rollback();
      throw error;
    }
  }

  /** Begins a transaction, trying again and again while another process has the file's lock. */
  async #inTurn(since: number, session: Session = this.#pool.writer): Promise<Unit> {
    const { writerGate, options } = this.#pool;
    const checkpoint = this.#checkpoints.beforeWrite();
    if (checkpoint) await writerGate.excuse(checkpoint);
    const pause = this.#pacing.beforeLock();
    if (pause) await pause;
    const deadline = Math.max(since, writerGate.workedAt) + options.timeout;
    return retryWhileBusy(deadline, () => this.#open(session));
  }
}
