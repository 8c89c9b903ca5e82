import { CompactedError, NotLeaderError } from "../errors.js";
import type { Snapshot } from "../journal/snapshot.js";
import type { Local, Standing } from "./local.js";
import { Outgoing, type Parcel, type Transactions } from "./outgoing.js";
import type { Stream } from "./stream.js";
import { StreamLost, Term } from "./term.js";
import { Trimmer } from "./trimmer.js";
import { Bell } from "./waits.js";

/** Other processes' commits are found this often. */
const POLL_MS = 50;
/** How long a stop waits for NATS to answer. */
const PARTING_MS = 3000;

interface Shot {
  readonly rows: Snapshot<string>;
  readonly parcel: Parcel;
  count(): number;
  /** Whether the stream needs it before any more changes. */
  readonly breaks: boolean;
  sequence?: number;
  bytes: number;
}

export interface Surroundings {
  readonly stream: Stream;
  readonly local: Local;
  readonly lease: number;
  /** Takes a failure that will be retried. */
  failed(error: unknown): void;
}

/** Publishes a store's changes, snapshots and heartbeats, for as long as it leads. */
export class Leader {
  /** The position from which changes are yet to be sent. The journal is kept from here on. */
  cursor: number;
  /** The position up to which the file is in the stream. It is below `cursor` while a snapshot is owed. */
  confirmed: number;
  readonly #outgoing: Outgoing;
  readonly #trimmer: Trimmer;
  readonly #bell = new Bell();
  readonly #progress = new Bell();
  /** Aborts when it may no longer write, and `#ended` when it may no longer publish. */
  readonly #leading = new AbortController();
  readonly #ended = new AbortController();
  #term: Term;
  /** Whether the stream lacks something that its changes cannot bring. */
  #broken: boolean;
  #changes: Transactions | undefined;
  #shot: Shot | undefined;
  #saved = 0;
  #sentAt: number;
  #partingSince = Infinity;

  /** `standing` is what the claim continued, and `position` where the file was then. */
  constructor(
    private readonly around: Surroundings,
    term: Term,
    standing: Standing | undefined,
    position: number,
  ) {
    const { local, stream, lease, failed } = around;
    this.#term = term;
    this.#sentAt = term.sentAt;
    this.confirmed = this.cursor = position;
    this.#outgoing = new Outgoing(local.store.feed, local.tables);
    this.#trimmer = new Trimmer(stream, lease, failed, this.#ended.signal);
    this.#broken = standing?.schema !== this.#outgoing.schema;
  }

  get signal(): AbortSignal {
    return this.#leading.signal;
  }

  /** By the clock too, since a process that was suspended may write before any timer fires. */
  get leads(): boolean {
    return !this.signal.aborted && this.#timeLeft() > 0;
  }

  get lag(): number {
    const { feed } = this.around.local.store;
    const changes = feed.look((session, head) => feed.log.count(session, this.confirmed, head));
    return Math.max(changes, Number(this.#owesSnapshot));
  }

  async confirm(): Promise<void> {
    const position = this.around.local.store.feed.refresh();
    this.#bell.ring();
    while (this.#owesSnapshot || this.cursor < position || this.#timeLeft() <= 0) {
      if (this.#ended.signal.aborted) {
        throw new NotLeaderError(
          "This store lost the lead before its writes were in the stream. They may be undone; make them again through the leader.",
        );
      }
      await this.#progress.wait();
    }
  }

  /** Takes no more writes, publishes those that there are, and lets another claim at once. */
  readonly resign = (): void => {
    this.#partingSince = Math.min(this.#partingSince, performance.now());
    this.#leading.abort();
    this.#bell.ring();
  };

  /** Resolves after a resignation, and rejects with why the lead was lost. */
  async run(): Promise<void> {
    const { feed, emitter } = this.around.local.store;
    const watchdog = setInterval(this.#checkLease, Math.min(POLL_MS, this.around.lease / 12));
    emitter.set("on", "commit", this.#committed);
    feed.pins.add(this);
    try {
      while (await this.#step().catch((error) => this.#recover(error))) this.#progress.ring();
    } catch (error) {
      throw this.#ended.signal.aborted ? this.#ended.signal.reason : error;
    } finally {
      clearInterval(watchdog);
      emitter.set("off", "commit", this.#committed);
      feed.pins.delete(this);
      this.#dropWork();
      this.#ended.abort();
      this.#leading.abort();
      this.#progress.ring();
    }
  }

  get #owesSnapshot(): boolean {
    return this.#broken || this.#trimmer.lacksSnapshot(this.#term.base);
  }

  #timeLeft(): number {
    const { lease } = this.around;
    const parting = Math.max(this.#partingSince, this.#sentAt) + PARTING_MS;
    return Math.min(this.#sentAt + (2 * lease) / 3, parting) - performance.now();
  }

  readonly #committed = ({ position }: { readonly position: number }): void => {
    this.#outgoing.committed(position);
    this.#bell.ring();
  };

  readonly #checkLease = (): void => {
    if (this.#timeLeft() > 0) return;
    const reason =
      "NATS has not acknowledged this leader in time, so it has stepped down. Check the connection.";
    this.#ended.abort(new NotLeaderError(reason));
    this.#leading.abort();
    this.#bell.ring();
  };

  /** Publishes what is due, or waits a little. False once it has resigned. */
  async #step(): Promise<boolean> {
    const { feed, committer, lifetime, pool } = this.around.local.store;
    const parting = this.signal.aborted;
    // A write that was let through before the parting may still be committing on another thread.
    const lastWords = parting && !committer.committing;
    this.#checkLease();
    this.#ended.signal.throwIfAborted();
    const head = feed.look((session, position) => {
      this.around.local.checkModels(session);
      if (feed.log.passed(session, this.cursor)) return position;
      throw new NotLeaderError(
        "The leader's file was restored or reset, so it has stepped down to mend it.",
      );
    });
    const wanted = !parting && this.#trimmer.wantsSnapshot(this.#term.base, this.#outgoing.deletes);
    if (!this.#shot && !this.#changes && (this.#owesSnapshot || wanted)) {
      this.#shot = { ...this.#outgoing.snapshot(), breaks: this.#broken, bytes: 0 };
    }
    // A snapshot begins in the stream just where its moment is among the changes.
    const until = this.#shot && !this.#shot.sequence ? this.#shot.rows.position : head;
    if (!this.#broken && !this.#changes && until > this.cursor) {
      this.#changes = this.#outgoing.changes(this.cursor, until);
    }

    const sequence = this.#term.sequence;
    await this.#sendChanges();
    if (this.#shot?.sequence || !this.#changes) await this.#sendSnapshot();
    const done = lastWords && !this.#broken && !this.#changes && this.cursor >= head;
    // After a purge, this store may be the only one that has all the rows.
    if (done) await this.#trimmer.checkAtParting(this.#term.base);
    if (done && !this.#owesSnapshot) {
      await this.#publish({ type: "resign" });
      // A close that has run out of time does not wait for whoever still has the writer.
      if (!lifetime.over || pool.writerGate.idle) await this.#save();
      return false;
    }
    if (sequence === this.#term.sequence) await this.#rest(head);
    return true;
  }

  async #sendChanges(): Promise<void> {
    const changes = this.#changes;
    const part = changes?.parcel.take(this.around.stream.bodyBytes);
    if (!changes || !part) return;
    const { body, first, last } = part;
    await this.#publish({ type: "changes", first, last }, body);
    if (!last) return;
    this.confirmed = this.cursor = changes.until();
    this.#changes = undefined;
  }

  async #sendSnapshot(): Promise<void> {
    const shot = this.#shot;
    if (!shot || (!shot.breaks && this.cursor < shot.rows.position)) return;
    const part = shot.parcel.take(this.around.stream.bodyBytes);
    if (!part) return;
    const { body, first, last } = part;
    if (first) this.#trimmer.began(this.#outgoing.deletes);
    shot.sequence ??= this.#term.sequence + 1;
    shot.bytes += body.length;
    const base = last
      ? { sequence: shot.sequence, bytes: shot.bytes, rows: shot.count() }
      : undefined;
    await this.#publish({ type: "snapshot", first, last, base, breaks: last && shot.breaks }, body);
    if (!base) return;
    if (shot.breaks) [this.cursor, this.#broken] = [shot.rows.position, false];
    this.confirmed = this.cursor;
    this.#shot = undefined;
  }

  async #rest(head: number): Promise<void> {
    const beatIn = this.#sentAt + this.around.lease / 6 - performance.now();
    const { feed } = this.around.local.store;
    if (beatIn > 0) {
      if (feed.head === head) await this.#bell.wait(Math.min(beatIn, this.#shot ? 1 : POLL_MS));
      return;
    }
    await this.#publish({ type: "beat" });
    // With its place saved, a leader that is killed while idle needs no snapshot afterwards.
    if (!this.#broken && this.#saved !== this.cursor) this.#save().catch(() => {});
  }

  async #publish(fields: Parameters<Term["publish"]>[0], body?: Buffer): Promise<void> {
    await this.#term.publish(fields, body, this.#ended.signal);
    this.#checkLease();
    this.#sentAt = this.#term.sentAt;
    if (fields.base) this.#trimmer.finished(fields.base);
    this.#trimmer.published(this.#term.base, fields.type === "snapshot" ? 0 : (body?.length ?? 0));
  }

  #save(): Promise<void> {
    const { history, sequence, term } = this.#term;
    this.#saved = this.cursor;
    return this.around.local.save(
      { history, sequence, term, schema: this.#outgoing.schema },
      this.cursor,
    );
  }

  /** Where the journal or the stream has lost changes, a new term and a snapshot make up for them. */
  async #recover(error: unknown): Promise<true> {
    if (!(error instanceof StreamLost || error instanceof CompactedError)) throw error;
    const { stream, failed } = this.around;
    const { history, sequence, term, base } = this.#term;
    this.#dropWork();
    this.#broken = true;
    this.cursor = this.around.local.store.feed.head;
    const footing =
      error instanceof StreamLost
        ? { history, sequence: error.last }
        : { history, sequence, term, base };
    this.#term = new Term(stream, footing, failed);
    await this.#term.claim(this.#ended.signal);
    this.#sentAt = this.#term.sentAt;
    return true;
  }

  #dropWork(): void {
    this.#shot?.rows.discard();
    this.#shot = this.#changes = undefined;
  }
}
