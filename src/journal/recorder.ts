import type { Session } from "../pool/session.js";
import type { Feed } from "./feed.js";
import { log, type Mark } from "./log.js";
import type { Retention } from "./retention.js";
import { dateFromNow, labelChanges, leap, undoLeap } from "./tables.js";

/** A write transaction that is open. */
export interface Unit {
  readonly session: Session;
  /** The position after which its changes come. They have no gaps. */
  readonly after: number;
  readonly since: number;
  /** The file's schema version, where the transaction began with a leap. */
  readonly leap: number | undefined;
}

/** A transaction that has lasted longer is dated by its commit, for stores that open later. */
const LONG_MS = 10;

/** The journal's part in a store's own transactions. */
export class Recorder {
  /** Whether there is more to trim than the last commit could take on. */
  behind = false;

  constructor(
    private readonly feed: Feed,
    private readonly retention: Retention,
    /**
     * The schema version at this store's last leap. A restore changes the version, and may have
     * taken the file back, so another leap is due then.
     */
    private leaptAt: number | undefined,
  ) {}

  /** For a session that has just taken the file's lock. */
  begin(session: Session): Unit {
    const since = performance.now();
    const after = this.feed.observe(session);
    const { schemaVersion } = this.feed;
    if (schemaVersion === this.leaptAt) return { session, after, since, leap: undefined };
    return { session, after: leap(session), since, leap: schemaVersion };
  }

  /** The last writes before a commit. Gives the transaction's last entry, where it changed a row. */
  seal(unit: Unit, labels: readonly string[]): Mark | undefined {
    const { session, after } = unit;
    let mark = log.mark(session);
    const [last] = mark;
    if (last === after) {
      if (unit.leap !== undefined) undoLeap(session, after);
      return undefined;
    }
    if (performance.now() - unit.since > LONG_MS) {
      dateFromNow(session, after + 1);
      mark = log.mark(session);
    }
    if (labels.length) labelChanges(session, after, last, labels);
    if (this.retention.add(session, after, last)) {
      // Trimming reads entries one by one, which only a connection of this thread can.
      this.behind = session.remote || this.retention.trim(session);
    }
    return mark;
  }

  committed(unit: Unit, mark: Mark): void {
    this.leaptAt = unit.leap ?? this.leaptAt;
    this.retention.see(mark[0]);
    this.feed.advance(mark);
  }
}
