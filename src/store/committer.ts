import { setImmediate } from "node:timers";
import { setImmediate as nextTurn } from "node:timers/promises";
import { BusyError } from "../errors.js";
import { NO_LABELS } from "../journal/events.js";
import type { Feed } from "../journal/feed.js";
import { head, labelChanges } from "../journal/log.js";
import type { Retention } from "../journal/retention.js";
import type { Pool } from "../pool/pool.js";
import { retryWhileBusy } from "../pool/retry.js";
import type { Session } from "../pool/session.js";
import type { Job } from "../write/writes.js";
import type { Emitter } from "./emitter.js";

interface Queued {
  readonly job: Job;
  readonly resolve: (result: unknown) => void;
  readonly reject: (error: unknown) => void;
}

/** Writes that wait together and will share a commit. */
interface Group {
  readonly members: Queued[];
  readonly since: number;
}

/** The write transaction that is open. */
export interface Unit {
  readonly session: Session;
  /** The journal's position before it. */
  readonly after: number;
  readonly since: number;
}

const LARGEST_GROUP = 4000;
/** A group times out as one, so it takes members only this long. */
const GROUP_OPEN_MS = 10;
/** Awaited writes chain through microtasks. After this long, timers, I/O and watches get a turn. */
const SLICE_MS = 4;

/** Gives out the writer in turn, and is the one place where a commit happens. */
export class Committer {
  /** How many commits have changed something. */
  commits = 0;
  #group: Group | undefined;
  #turnBegan: number | undefined;

  constructor(
    private readonly pool: Pool,
    private readonly feed: Feed,
    private readonly retention: Retention,
    private readonly emitter: Emitter,
  ) {}

  /** Runs a job in its turn, and resolves once it is committed. */
  submit<T>(job: Job<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      const queued = { job, resolve: resolve as Queued["resolve"], reject };
      const now = performance.now();
      const open = job.single ? this.#group : undefined;
      if (open && open.members.length < LARGEST_GROUP && now - open.since < GROUP_OPEN_MS) {
        open.members.push(queued);
        return;
      }
      const group = { members: [queued], since: now };
      this.#group = job.single ? group : undefined;
      void this.#serve(group);
    });
  }

  /** Opens a transaction in its turn. The caller must `release` the writer. */
  async begin(): Promise<Unit> {
    // Later writes must not join a group that is ahead of this transaction.
    this.#group = undefined;
    const since = performance.now();
    await this.pool.writerGate.enter();
    try {
      return await this.#lock(since);
    } catch (error) {
      this.release();
      throw error;
    }
  }

  commit(unit: Unit, labels: readonly string[]): void {
    const { session, after } = unit;
    const position = head(session);
    const changes = position - after;
    if (changes && labels.length) labelChanges(session, after, position, labels);
    if (changes) this.retention.trim(session, position, changes, this.feed.needed);
    session.run("COMMIT");
    this.#announce(unit, position, labels);
  }

  #announce({ after, since }: Unit, position: number, labels: readonly string[]): void {
    const changes = position - after;
    if (!changes) return;
    this.commits++;
    this.feed.advance(position);
    this.emitter.emit("commit", { position, changes, labels, duration: performance.now() - since });
  }

  /** Rolls back what is not committed, and passes the writer on. */
  release(): void {
    try {
      this.pool.writer.rollback();
    } finally {
      this.pool.writerGate.leave();
    }
  }

  async #serve(group: Group): Promise<void> {
    const { members, since } = group;
    let entered = false;
    try {
      await this.pool.writerGate.enter();
      entered = true;
      const [only] = members;
      if (members.length === 1 && only?.job.blind) {
        this.#close(group);
        return only.resolve(
          await this.#inTurn(since, (session) => this.#autocommit(session, only.job)),
        );
      }
      const unit = await this.#lock(since);
      this.#close(group);
      if (this.#tryTogether(unit, members)) return;
      for (const member of members)
        this.#tryTogether(await this.#lock(performance.now()), [member]);
    } catch (error) {
      this.#close(group);
      for (const { reject } of members) reject(error);
    } finally {
      if (entered) this.pool.writerGate.leave();
    }
  }

  #close(group: Group): void {
    if (this.#group === group) this.#group = undefined;
  }

  /**
   * Returns false, with nothing settled, where the transaction as a whole was lost, as to a full
   * disk: then it is not known whose fault that was, and each member must be tried alone.
   */
  #tryTogether(unit: Unit, members: readonly Queued[]): boolean {
    const { session } = unit;
    const alone = members.length === 1;
    const settlements: (() => void)[] = [];
    try {
      for (const { job, resolve, reject } of members) {
        try {
          const result = job.run(session);
          settlements.push(() => resolve(result));
        } catch (error) {
          if (alone || !session.inTransaction) throw error;
          settlements.push(() => reject(error));
        }
      }
      this.commit(unit, NO_LABELS);
    } catch (error) {
      session.rollback();
      if (alone) members[0]?.reject(error);
      return alone;
    }
    for (const settle of settlements) settle();
    return true;
  }

  /**
   * Inside a transaction SQLite copies each page that a statement touches, to a temporary file once
   * there are many, so that it can undo that statement alone. That is a third of a cascade's time.
   */
  #autocommit(session: Session, job: Job): unknown {
    const unit = toUnit(session);
    const result = job.run(session);
    try {
      const position = head(session);
      this.#announce(unit, position, NO_LABELS);
      this.retention.trim(session, position, position - unit.after, this.feed.needed);
    } catch (error) {
      // The job is committed whatever happens here, and a later commit will trim.
      if (!(error instanceof BusyError)) this.emitter.report(error);
    }
    return result;
  }

  #lock(since: number): Promise<Unit> {
    return this.#inTurn(since, (session) => {
      session.run("BEGIN IMMEDIATE");
      try {
        return toUnit(session);
      } catch (error) {
        session.rollback();
        throw error;
      }
    });
  }

  /** Runs what needs the file's lock, again and again while another process has it. */
  async #inTurn<T>(since: number, attempt: (session: Session) => T): Promise<T> {
    if (this.#isTurnOver()) await nextTurn();
    return retryWhileBusy(since + this.pool.options.timeout, () => attempt(this.pool.writer));
  }

  #isTurnOver(): boolean {
    const now = performance.now();
    if (this.#turnBegan === undefined) {
      // Once a turn is often enough, and adds little to a run of writes.
      this.pool.checkFile();
      this.#turnBegan = now;
      setImmediate(() => {
        this.#turnBegan = undefined;
      });
    }
    return now - this.#turnBegan > SLICE_MS;
  }
}

function toUnit(session: Session): Unit {
  return { session, after: head(session), since: performance.now() };
}
