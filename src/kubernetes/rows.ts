// The store's side of one source. Its rows and their version always commit together.
import { ConflictError, ForeignKeyError, ModelwatchError } from "../errors.js";
import type { Column } from "../model/column.js";
import { signature } from "../model/description.js";
import { generateKey } from "../model/keys.js";
import type { Row } from "../model/types.js";
import { encodeKey, encodeRow, type Values } from "../model/values.js";
import type { Session } from "../pool/session.js";
import type { Steps } from "../pool/steps.js";
import { type Bound, bind } from "../predicate/bind.js";
import { And, Eq } from "../predicate/predicates.js";
import { count } from "../read/statements.js";
import type { Table } from "../schema/table.js";
import { type Internals, internalsOf } from "../store/store.js";
import type { Store } from "../store/types.js";
import { jobOver } from "../write/ahead.js";
import { deleteRow } from "../write/cascade.js";
import type { BulkJob } from "../write/job.js";
import { deleteWhere } from "../write/matching.js";
import { isRowFault, reconcile } from "../write/reconcile.js";
import { upsertRow } from "../write/rows.js";
import { Progress } from "./models.js";
import type { Source } from "./types.js";

export type Saved = Row<typeof Progress>;

/** One event of a watch. Without `values`, the object is gone or cannot be stored. */
export interface Change {
  readonly uid: string;
  readonly namespace: string;
  readonly name: string;
  readonly values: Values | undefined;
}

/** An event does not follow from what the store holds, so some were missed. */
export class Contradiction extends ModelwatchError {}

/** The objects that only other rows keep out, by name. Each commit tries them again. */
type Blocked = Map<string, Values>;

/** Any more wait for the next list. */
const MOST_BLOCKED = 100;

function block(blocked: Blocked, title: string, values: Values, error: unknown): void {
  const mayPass = error instanceof ConflictError || error instanceof ForeignKeyError;
  if (mayPass && blocked.size < MOST_BLOCKED) blocked.set(title, values);
}

/** Blocked objects are held only in memory, so a version that has some is of no use to another run. */
function marked(origin: string, blocked: Blocked): string {
  return origin.replace(/\+?$/, blocked.size ? "+" : "");
}

export function sourceKey({ model, namespace }: Source): string {
  return namespace ? `${model.name}:${namespace}` : model.name;
}

export class Rows {
  readonly table: Table;
  /** The fields that the source's `row` has given, in earlier runs too. */
  readonly given: Set<Column>;
  readonly #store: Internals;
  readonly #progress: Table;
  readonly #key: string;
  readonly #scope: Bound;
  #blocked: Blocked = new Map();

  constructor(
    private readonly db: Store,
    private readonly source: Source,
    private readonly leftOut: (name: string, error: unknown) => void,
  ) {
    this.#store = internalsOf(db);
    this.table = this.#store.tables.of(source.model);
    this.#progress = this.#store.tables.of(Progress);
    this.#key = sourceKey(source);
    const given = db.get(Progress, this.#key)?.given;
    this.given = new Set(this.table.shape.mutable.filter(({ name }) => given?.includes(name)));
    const { namespace } = source;
    this.#scope = bind(this.table.shape, namespace ? Eq("namespace", namespace) : And());
  }

  /** The saved progress, unless anything suggests that the rows are not at its version. */
  resumable(server: string): Saved | undefined {
    const { feed } = this.#store;
    const saved = this.db.get(Progress, this.#key);
    if (saved?.origin !== marked(this.#origin(server), this.#blocked)) return undefined;
    return feed.look((session) => {
      // An epoch that this file never had is another replica's, and says nothing of this one.
      const migrated = saved.epoch !== this.table.epoch && feed.log.passed(session, saved.epoch);
      return migrated || count(session, this.table, this.#scope) !== saved.rows ? undefined : saved;
    });
  }

  /** Makes the rows those of a list, whole or not at all. */
  replace(list: Generator<Values>, server: string, resourceVersion: string): Promise<Saved> {
    return this.#commit((blocked) => ({
      ...jobOver(list, (session, rows) =>
        this.#replace(session, blocked, rows, server, resourceVersion),
      ),
      portable: () => true,
    }));
  }

  apply(changes: readonly Change[], saved: Saved, resourceVersion: string): Promise<Saved> {
    return this.#commit((blocked) => ({
      repeatable: true,
      steps: (session) => this.#apply(session, blocked, changes, { ...saved, resourceVersion }),
    }));
  }

  /** For a kind that the server no longer has. */
  async clear(): Promise<void> {
    const steps = (session: Session): Steps<number> => {
      deleteRow(session, this.#progress, encodeKey(this.#progress.shape, this.#key));
      return deleteWhere(session, this.table, this.#scope);
    };
    await this.#commit(() => ({ steps, repeatable: true, portable: () => true }));
  }

  /** What the job finds blocked counts only once it is committed. */
  async #commit<T>(plan: (blocked: Blocked) => BulkJob<T>): Promise<T> {
    const blocked: Blocked = new Map();
    const job = plan(blocked);
    const steps = (session: Session): Steps<T> => {
      blocked.clear();
      return job.steps(session);
    };
    const result = await this.#store.submit({ ...job, steps });
    this.#blocked = blocked;
    return result;
  }

  #origin(server: string): string {
    const { apiVersion, kind, labelSelector = "", fieldSelector = "", row = "" } = this.source;
    const shape = signature(this.table.shape);
    return generateKey([
      server,
      apiVersion,
      kind,
      labelSelector,
      fieldSelector,
      String(row),
      shape,
    ]);
  }

  *#replace(
    session: Session,
    blocked: Blocked,
    rows: Iterable<Values>,
    server: string,
    resourceVersion: string,
  ): Steps<Saved> {
    const { table } = this;
    const changes = yield* reconcile(
      session,
      table,
      rows,
      this.source.namespace ? this.#scope : undefined,
      {
        leaveOut: (values, error) => {
          const parts = ["namespace", "name"].map(
            (it) => values[(table.shape.byName.get(it) as Column).index],
          );
          const title = parts.filter(Boolean).join("/");
          this.leftOut(title, error);
          block(blocked, title, values, error);
        },
      },
    );
    return this.#save(session, {
      source: this.#key,
      resourceVersion,
      rows: count(session, table, this.#scope),
      listed: new Date(),
      changes,
      origin: marked(this.#origin(server), blocked),
      epoch: table.epoch,
    });
  }

  *#apply(
    session: Session,
    blocked: Blocked,
    changes: readonly Change[],
    next: Saved,
  ): Steps<Saved> {
    const { table } = this;
    const holder = `SELECT uid FROM ${table.source} WHERE namespace = ? AND name = ?`;
    const upsert = (values: Values): number =>
      Number(upsertRow(session, table, values).outcome === "created");
    const attempt = (write: () => number, refused?: (error: unknown) => void): boolean => {
      try {
        next.rows += write();
        return true;
      } catch (error) {
        if (!(isRowFault(error) || error instanceof ConflictError)) throw error;
        refused?.(error);
        return false;
      }
    };
    for (const [title, values] of this.#blocked) blocked.set(title, values);
    for (const { uid, namespace, name, values } of changes) {
      const title = namespace ? `${namespace}/${name}` : name;
      const holding = session.value<string | undefined>(holder, [namespace, name]);
      if (holding !== undefined && holding !== uid)
        throw new Contradiction(`${title} has another uid`);
      blocked.delete(title);
      const report = (error: unknown): void => this.leftOut(title, error);
      const refused = (error: unknown): void => {
        report(error);
        block(blocked, title, values as Values, error);
      };
      const stored = values && attempt(() => upsert(values), refused);
      // An older version of an object that cannot be stored would pass for the current one.
      if (!stored && holding)
        attempt(() => -deleteRow(session, table, encodeKey(table.shape, uid)), report);
      yield;
    }
    for (const [title, values] of blocked) {
      if (attempt(() => upsert(values))) blocked.delete(title);
      yield;
    }
    return this.#save(session, { ...next, origin: marked(next.origin, blocked) });
  }

  #save(session: Session, next: Omit<Saved, "given">): Saved {
    const saved = { ...next, given: Array.from(this.given, ({ name }) => name) };
    upsertRow(session, this.#progress, encodeRow(this.#progress.shape, saved));
    return saved;
  }
}
