import type { Session } from "../pool/session.js";
import { compacted, REWOUND, TRIMMED } from "./batch.js";
import type { Feed } from "./feed.js";
import type { Log } from "./log.js";
import { Snapshot } from "./snapshot.js";
import type { Subject } from "./subject.js";
import type { ChangeEvent } from "./types.js";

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
  readonly snapshot?: Snapshot<ChangeEvent>;
  /** Why `since` cannot be resumed from. */
  readonly refusal?: Error;
}

export function findStart(feed: Feed, { subjects, snapshot: wanted, since }: Plan): Start {
  if (wanted && since === undefined) {
    const snapshot = new Snapshot(
      feed,
      subjects.map(({ scan, shown }) => ({ scan, decode: (row) => shown.fromSnapshot(row) })),
    );
    return { cursor: snapshot.position, parity: snapshot.position, snapshot };
  }
  return feed.look((session, parity) => {
    for (const subject of subjects) subject.checkCurrent(session);
    const reason = since === undefined ? undefined : whyNot(session, feed.log, subjects, since);
    const cursor = since ?? parity;
    return { cursor, parity, refusal: reason ? compacted(cursor, reason) : undefined };
  });
}

function whyNot(
  session: Session,
  log: Log,
  subjects: readonly Subject[],
  since: number,
): string | undefined {
  if (since === 0) return "that is the position of a snapshot that was not finished";
  const kinds = subjects.map(({ shown }) => shown.kind);
  if (log.lacks(session, kinds, since)) return TRIMMED;
  if (!log.passed(session, since))
    return since < log.floor(session) ? `${TRIMMED}, or ${REWOUND}` : REWOUND;
  const migrated = subjects.find(({ epoch }) => epoch > since);
  return migrated && `${migrated.shown.kind} has been migrated since`;
}
