import { atOneMoment, type Pool } from "../pool/pool.js";
import type { Session } from "../pool/session.js";
import { compacted, TRIMMED } from "./batch.js";
import { floor, head } from "./log.js";
import { Snapshot } from "./snapshot.js";
import type { Subject } from "./subject.js";

/** What a watch was asked for, checked. */
export interface Plan {
  readonly subjects: readonly Subject[];
  readonly snapshot: boolean;
  readonly since: number | undefined;
  readonly signal: AbortSignal | undefined;
}

export interface Start {
  readonly cursor: number;
  /** The position at the moment of the call. */
  readonly parity: number;
  readonly snapshot?: Snapshot;
  /** Why `since` cannot be resumed from. */
  readonly refusal?: Error;
}

export function findStart(pool: Pool, { subjects, snapshot: wanted, since }: Plan): Start {
  if (wanted && since === undefined) {
    const snapshot = new Snapshot(pool, subjects);
    return { cursor: snapshot.position, parity: snapshot.position, snapshot };
  }
  return pool.read((session) =>
    atOneMoment(session, () => {
      for (const subject of subjects) subject.checkCurrent(session);
      const parity = head(session);
      const cursor = since ?? parity;
      const reason = whyNot(session, subjects, cursor, parity);
      return { cursor, parity, refusal: reason ? compacted(cursor, reason) : undefined };
    }),
  );
}

function whyNot(
  session: Session,
  subjects: readonly Subject[],
  since: number,
  newest: number,
): string | undefined {
  if (since === 0) return "that is the position of a snapshot that was not finished";
  if (since > newest) return "it is in the future, so it comes from another file";
  if (since < floor(session)) return TRIMMED;
  const migrated = subjects.find(({ epoch }) => epoch > since);
  return migrated && `${migrated.events.kind} has been migrated since`;
}
