// A replica's own file: its place in the stream, and the commits that move that place.
import {
  BusyError,
  ConflictError,
  ForeignKeyError,
  type ModelwatchError,
  SchemaError,
} from "../errors.js";
import { log } from "../journal/log.js";
import type { Shape } from "../model/shape.js";
import { REPLICA_LOCK, tryLock } from "../pool/lock.js";
import { LARGE_BYTES } from "../pool/remote.js";
import type { Session } from "../pool/session.js";
import type { Steps } from "../pool/steps.js";
import type { Table } from "../schema/table.js";
import type { Internals } from "../store/store.js";
import { isRowFault } from "../write/reconcile.js";
import { applyChanges, applySnapshot, Diverged } from "./apply.js";
import { type Incoming, linesOf } from "./incoming.js";
import { malformed, type Place } from "./message.js";
import { type Binding, bindSchema } from "./schema.js";

/** Where a store's rows are in a history. */
export interface Standing extends Place {
  readonly history: string;
  /** That of the history's last snapshot, which names the cells of the changes after it. */
  readonly schema: string;
}

type Row = [
  history: string,
  sequence: number | null,
  term: string,
  schema: string,
  position: number,
];

export class Local {
  readonly tables: readonly Table[];
  readonly #shapes: readonly Shape[];
  #bound: { readonly schema: string; readonly bindings: (Binding | undefined)[] } | undefined;
  #unlock: (() => void) | undefined;

  constructor(readonly store: Internals) {
    this.tables = store.tables.all();
    this.#shapes = this.tables.map(({ shape }) => shape);
  }

  /** A second replica of the file would take the first one's commits for faults, and undo them. */
  lock(): void {
    const { location, pool } = this.store;
    if (location.temporary) return;
    this.#unlock ??= tryLock(pool.realPath + REPLICA_LOCK);
    if (this.#unlock) return;
    throw new BusyError(
      `Another replica is using ${location.path}, so this one waits for it to stop. Give each replica a file of its own.`,
    );
  }

  unlock(): void {
    this.#unlock?.();
    this.#unlock = undefined;
  }

  /** A model that another process has added would be left out. A changed one fails where it is used. */
  checkModels(session: Session): void {
    if (session.value("SELECT count(*) FROM _models") === this.tables.length) return;
    throw new SchemaError(
      `Another connection has added or dropped a model in ${session.path}, so this replica has stopped. ` +
        "Close the store and open it with the current models.",
    );
  }

  get history(): string | undefined {
    return this.store.feed.look((session) => read(session)?.[0]);
  }

  /** Nothing, unless the file holds exactly what the stream had there. */
  get standing(): Standing | undefined {
    return this.store.feed.look(standingIn);
  }

  get hasRows(): boolean {
    return this.store.feed.look((session) =>
      this.tables.some(({ source }) => session.row(`SELECT 1 FROM ${source} LIMIT 1`)),
    );
  }

  /** Comes before the first claim, so that a first leader that crashes is not refused by its own stream. */
  join(history: string): Promise<void> {
    return this.#commit(function* (session) {
      write(session, [history, null, "", "", 0]);
      yield;
    });
  }

  /** Waits for the writer, and gives the file's position, unless it has moved from `standing`. */
  async quiesce(standing: Standing | undefined): Promise<number | undefined> {
    await this.#commit(function* () {});
    return this.store.feed.look((session, head) =>
      !standing || standingIn(session)?.sequence === standing.sequence ? head : undefined,
    );
  }

  /** For a leader: the file up to `position` is what the stream has up to the place. */
  save({ history, sequence, term, schema }: Standing, position: number): Promise<void> {
    return this.#commit(function* (session) {
      write(session, [history, sequence, term, schema, position]);
      yield;
    });
  }

  /** Applies whole transactions. It throws `Diverged`, and changes nothing, where they do not fit. */
  async advance(from: Standing, changes: Incoming, to: Place): Promise<Standing> {
    const standing = { ...from, sequence: to.sequence, term: to.term };
    const bindings = this.#bind(from.schema);
    const { bytes, hasWhole } = changes;
    // A few lines can change many large rows, so they are kept for another run on another thread.
    const kept = bytes <= LARGE_BYTES;
    const bodies = kept ? [...changes.bodies()] : changes.bodies();
    await this.#commit(
      function* (session) {
        if (standingIn(session)?.sequence !== from.sequence) throw new Diverged();
        if (hasWhole) yield* applyChanges(session, bindings, linesOf(bodies));
        settle(session, standing);
      },
      bytes,
      kept,
    ).catch((error) => {
      throw breaksRule(error) ? new Diverged() : blame(error);
    });
    return standing;
  }

  /** Makes the rows those of a snapshot with the changes after it, by writing only what differs. */
  async mend(
    history: string,
    snapshot: Incoming,
    changes: Incoming,
    to: Place,
    signal: AbortSignal,
  ): Promise<Standing> {
    // Any of the file's own rows may have to go.
    const bytes = snapshot.bytes + changes.bytes + this.store.feed.look(sizeOfFile);
    const rows = linesOf(snapshot.bodies());
    const [tag, models] = rows.next().value ?? [];
    if (tag !== "schema") throw malformed("a snapshot lacks its schema");
    const standing = {
      history,
      sequence: to.sequence,
      term: to.term,
      schema: JSON.stringify(models ?? null),
    };
    const { tables } = this;
    const bindings = this.#bind(standing.schema);
    await this.#commit(function* (session) {
      // A stop gives up a long mend in the middle.
      for (const step of applySnapshot(session, tables, bindings, [
        rows,
        linesOf(changes.bodies()),
      ])) {
        yield step;
        signal.throwIfAborted();
      }
      settle(session, standing);
    }, bytes).catch((cause) => {
      if (!breaksRule(cause)) throw blame(cause);
      throw new SchemaError(
        `The leader's rows break a rule of this store's models (${cause.message}) Give it the leader's models.`,
        { cause },
      );
    });
    return standing;
  }

  #bind(schema: string): (Binding | undefined)[] {
    if (this.#bound?.schema !== schema)
      this.#bound = { schema, bindings: bindSchema(this.tables, schema) };
    return this.#bound.bindings;
  }

  #commit(steps: (session: Session) => Steps<void>, bytes = 0, repeatable = false): Promise<void> {
    return this.store.committer.submit({
      steps: (session) => {
        this.checkModels(session);
        return steps(session);
      },
      repeatable,
      replicated: true,
      // One that cannot be run again goes to another thread from its start or not at all.
      portable: () => repeatable || bytes > LARGE_BYTES,
      updates: this.#shapes,
      *weigh() {
        yield;
        return bytes;
      },
    });
  }
}

function sizeOfFile(session: Session): number {
  return session.value("SELECT page_count * page_size FROM pragma_page_count, pragma_page_size");
}

function breaksRule(error: unknown): error is ModelwatchError {
  return error instanceof ConflictError || error instanceof ForeignKeyError;
}

/** A value that the table refuses cannot have come from a leader's table of the same types. */
function blame(error: unknown): unknown {
  return isRowFault(error) ? malformed((error as Error).message.replace(/\.$/, ""), error) : error;
}

function read(session: Session): Row | undefined {
  return session.row("SELECT history, sequence, term, schema, position FROM _replica");
}

function write(session: Session, row: Row): void {
  session.run("REPLACE INTO _replica VALUES (1, ?, ?, ?, ?, ?)", row);
}

function settle(session: Session, { history, sequence, term, schema }: Standing): void {
  write(session, [history, sequence, term, schema, log.lastChange(session)]);
}

function standingIn(session: Session): Standing | undefined {
  const row = read(session);
  if (!row) return undefined;
  const [history, sequence, term, schema, position] = row;
  const clean = sequence !== null && log.count(session, position, log.head(session)) === 0;
  return clean ? { history, sequence, term, schema } : undefined;
}
