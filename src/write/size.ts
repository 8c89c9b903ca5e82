// How much a transaction has written. The driver does not say, so the journal must.
import { CODES, keyInEntry } from "../journal/entry.js";
import { log } from "../journal/log.js";
import { bytesBetween } from "../journal/retention.js";
import { isWritten } from "../model/column.js";
import type { Shape } from "../model/shape.js";
import { chain, literal } from "../model/sql-text.js";
import { LARGE_BYTES } from "../pool/remote.js";
import type { Session } from "../pool/session.js";
import type { BulkJob } from "./job.js";

/** About what a change writes beside its entry. */
const ROW_BYTES = 256;
const MEASURE_EVERY_MS = 2;
/** Beyond what was foretold. A job that is found out this way has more work to lose, so it is allowed more. */
const MOST_UNFORESEEN_BYTES = 2 * LARGE_BYTES;

/** DISTINCT would make a temporary table each time, which costs more than these few rows. */
const UPDATED_KINDS = `SELECT kind FROM _changes WHERE id > ? AND action = '${CODES.updated}'`;

/** About the bytes of the changes since a position, cascades included. */
export function writtenSince(
  session: Session,
  position: number,
  updated: readonly Shape[] = [],
  head = log.head(session),
): number {
  const kinds = new Set(session.rows(UPDATED_KINDS, [position]).flat());
  const rewritten = updated
    .filter(({ name }) => kinds.has(name))
    .reduce((sum, shape) => sum + session.value<number>(rewrittenSql(shape), [position]), 0);
  return bytesBetween(session, position, head) + rewritten + ROW_BYTES * (head - position);
}

/** An update writes its whole row again, with the large values that its entry leaves out. */
function rewrittenSql(shape: Shape): string {
  const sizes = shape.columns
    .filter(isWritten)
    .map(({ sql }) => `ifnull(octet_length(_row.${sql}), 0)`);
  return (
    `SELECT total(${chain(sizes, "+")}) FROM _changes CROSS JOIN ${shape.sql} AS _row ` +
    `ON _row.${shape.pk.sql} = ${keyInEntry(shape)} WHERE _changes.id > ? ` +
    `AND _changes.kind = ${literal(shape.name)} AND _changes.action = '${CODES.updated}'`
  );
}

/**
 * A test, for each step of a job that began after a position, of whether it belongs on another
 * thread: by the bytes that the step foretells, the rows that it has taken, or what it has written.
 */
export function sizeTest(
  session: Session,
  job: BulkJob,
  after: number,
): (foretold: number) => boolean {
  let [position, written, due] = [after, 0, performance.now() + MEASURE_EVERY_MS];
  let expected = 0;
  let portable: boolean | undefined;
  const isPortable = (): boolean => (portable ??= job.portable?.() === true);
  return (foretold) => {
    expected = Math.max(expected, foretold);
    if (Math.max(expected, job.taken?.() ?? 0) > LARGE_BYTES) return isPortable();
    if (performance.now() < due || !isPortable()) return false;
    const head = log.head(session);
    written += writtenSince(session, position, job.updates, head);
    [position, due] = [head, performance.now() + MEASURE_EVERY_MS];
    return written > expected + MOST_UNFORESEEN_BYTES;
  };
}
