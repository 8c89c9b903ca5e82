// Writes a leader's lines. They are data: values are bound, and all SQL comes from this store's models.
import { deserialize, serialize } from "node:v8";
import { ModelwatchError } from "../errors.js";
import { CODES } from "../journal/entry.js";
import { log } from "../journal/log.js";
import { labelChanges } from "../journal/tables.js";
import type { Stored } from "../model/sql-text.js";
import type { Values } from "../model/values.js";
import type { Call, Session } from "../pool/session.js";
import type { Steps } from "../pool/steps.js";
import { Temporary } from "../pool/temporary.js";
import { equalTo, type Table } from "../schema/table.js";
import { Copying, copyInsert, copyUpdate, planCopy } from "../write/copy.js";
import { reconcile } from "../write/reconcile.js";
import { inChunks } from "../write/together.js";
import { malformed } from "./message.js";
import type { Binding } from "./schema.js";

/** The file does not hold what the changes follow from, so it needs a snapshot. */
export class Diverged extends ModelwatchError {}

type Bindings = readonly (Binding | undefined)[];

type Step = Change | { readonly action: "labels"; readonly labels: readonly string[] };

type Change =
  | {
      readonly action: "+" | "~";
      readonly table: Table;
      readonly key: Stored;
      readonly values: Values;
    }
  | { readonly action: "-"; readonly table: Table; readonly key: Stored };

/** Nothing, for a model that this store lacks. */
function toStep(bindings: Bindings, [action, subject, ...cells]: unknown[]): Step | undefined {
  if (
    action === "labels" &&
    Array.isArray(subject) &&
    subject.every((it) => typeof it === "string")
  ) {
    return { action, labels: subject };
  }
  const known = action === CODES.created || action === CODES.updated || action === CODES.deleted;
  if (!known || !Number.isInteger(subject) || !((subject as number) in bindings)) {
    throw malformed("a line of its body is no change");
  }
  const binding = bindings[subject as number];
  if (!binding) return undefined;
  const { table } = binding;
  if (action === CODES.deleted) return { action, table, key: binding.key(cells[0]) };
  const values = binding.values(cells, action === CODES.created);
  return { action, table, key: values[table.shape.pk.index] as Stored, values };
}

/** In the leader's order, the rows pass through the leader's states, so no unique value is in the way. */
export function* applyChanges(
  session: Session,
  bindings: Bindings,
  lines: Iterable<unknown[]>,
): Steps<void> {
  let labelled: { readonly after: number; readonly labels: readonly string[] } | undefined;
  const copying = new Copying(session);
  function* write(calls: readonly Call[]): Steps<void> {
    if (calls.length && !(yield* copying.write(calls))) throw new Diverged();
  }
  const cells = (step: Step): readonly unknown[] => ("values" in step ? step.values : []);
  for (const chunk of inChunks(session, toSteps(bindings, lines), cells)) {
    const calls: Call[] = [];
    for (const step of chunk) {
      if (step.action !== "labels") {
        if (step.action === CODES.deleted) copying.mute();
        const call = toCall(step);
        if (call) calls.push(call);
        continue;
      }
      yield* write(calls.splice(0));
      const head = log.head(session);
      if (labelled && head > labelled.after)
        labelChanges(session, labelled.after, head, labelled.labels);
      labelled = step.labels.length ? { after: head, labels: step.labels } : undefined;
    }
    yield* write(calls);
    yield;
  }
  copying.end();
}

function* toSteps(bindings: Bindings, lines: Iterable<unknown[]>): Generator<Step> {
  for (const line of lines) {
    const step = toStep(bindings, line);
    if (step) yield step;
  }
}

function toCall(step: Change): Call | undefined {
  const { table } = step;
  if (step.action !== CODES.deleted) {
    return step.action === CODES.created
      ? copyInsert(table, step.values).write
      : copyUpdate(table, step.values);
  }
  const { sql, pk } = table.shape;
  return { sql: `DELETE FROM ${sql} WHERE ${equalTo([pk])}`, params: [step.key] };
}

/**
 * The snapshot is older than the file may be. So the changes after it are applied to a private copy
 * first, and watchers see only the difference from the end of that.
 */
export function* applySnapshot(
  session: Session,
  tables: readonly Table[],
  bindings: Bindings,
  parts: readonly Iterable<unknown[]>[],
): Steps<void> {
  const copying = new Copying(session);
  copying.mute();
  copying.defer();
  const stage = new Stage();
  try {
    for (const lines of parts) {
      for (const line of lines) {
        const step = toStep(bindings, line);
        if (step && step.action !== "labels") stage.apply(step);
        yield;
      }
    }
    const order = tables[0]?.relations.ordered().map(({ name }) => name) ?? [];
    for (const table of tables.toSorted(
      (a, b) => order.indexOf(a.shape.name) - order.indexOf(b.shape.name),
    )) {
      yield* reconcile(session, table, stage.rows(table), undefined, {
        plan: planCopy,
        leaveOut(_, error) {
          throw error;
        },
      });
    }
    copying.end();
  } finally {
    stage.close();
  }
}

/** Rows by key, in a temporary file. */
class Stage {
  readonly #session = new Temporary([
    "CREATE TABLE rows (turn INTEGER PRIMARY KEY, kind TEXT, key, row BLOB, UNIQUE (kind, key))",
    "CREATE INDEX turns ON rows (kind)",
    // In one transaction, a page is written only when the cache is full.
    "BEGIN",
  ]);

  apply(step: Change): void {
    const session = this.#session;
    const at = [step.table.shape.name, step.key];
    const where = "WHERE kind = ? AND key = ?";
    if (step.action === CODES.deleted) {
      session.run(`DELETE FROM rows ${where}`, at);
    } else if (step.action === CODES.created) {
      session.run("REPLACE INTO rows VALUES (NULL, ?, ?, ?)", [...at, serialize(step.values)]);
    } else {
      const stored = session.value<Buffer | undefined>(`SELECT row FROM rows ${where}`, at);
      if (!stored) throw malformed(`it updates a row of ${at[0]} that there is not`);
      const merged: Values = Object.assign(deserialize(stored), step.values);
      session.run(`UPDATE rows SET row = ? ${where}`, [serialize(merged), ...at]);
    }
  }

  *rows({ shape }: Table): Generator<Values> {
    const sql = "SELECT row FROM rows WHERE kind = ? ORDER BY turn";
    for (const [row] of this.#session.iterate<[Buffer]>(sql, [shape.name])) yield deserialize(row);
  }

  close(): void {
    // A rollback would cut the file back on this thread. What a failed commit loses is not wanted.
    this.#session.batch([{ sql: "COMMIT", params: [] }]);
    this.#session.close();
  }
}
