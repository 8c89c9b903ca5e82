import { checkFunction, checkInteger, checkOptions, LONGEST_TIMEOUT, show } from "../arguments.js";
import { ClosedError, NotLeaderError, ValidationError } from "../errors.js";
import { Service } from "../store/service.js";
import { internalsOf } from "../store/store.js";
import type { Store } from "../store/types.js";
import { Local } from "./local.js";
import { Member } from "./member.js";
import { type NatsConnection, Stream } from "./stream.js";
import type { Replica, ReplicaOptions } from "./types.js";

const RETRY_MS = 200;

/** For each store, its last replica: the signal that begins its stop, and the end of that. */
const replicated = new WeakMap<
  Store,
  { readonly signal: AbortSignal; readonly living: Promise<void> }
>();

/**
 * Makes a store one of the replicas of a JetStream stream. From here on, it takes writes only while it leads.
 * @example replicate(db, await connect({ servers }), { stream: "inventory", lead: (signal) => run(signal) })
 */
export function replicate(db: Store, connection: NatsConnection, given: ReplicaOptions): Replica {
  const store = internalsOf(db);
  store.pool.checkWritable();
  const options = checkOptions("replicate", given, [
    "stream",
    "lead",
    "lease",
    "copies",
    "error",
    "signal",
  ]);
  const { stream: name, lead, lease = 15_000, copies = 1 } = options;
  if (typeof connection?.request !== "function") {
    throw new ValidationError(
      "replicate needs a NATS connection. Pass what connect() resolved with.",
    );
  }
  if (typeof name !== "string" || !/^[^\s.*>/\\\p{Cc}]{1,200}$/u.test(name)) {
    throw new ValidationError(
      `stream must be a name without white space or any of . * > / \\, not ${show(name)}.`,
    );
  }
  if (lead !== undefined) checkFunction("lead", lead);
  checkInteger("lease", lease, 1, LONGEST_TIMEOUT);
  checkInteger("copies", copies, 1, 5);
  const previous = replicated.get(db);
  if (previous?.signal.aborted === false) {
    throw new ValidationError("This store is a replica already. Stop that one first.");
  }

  // A closing store's handlers may still write through a leader. A follower would only bring them more.
  const service: Service = new Service(db, options, () => member.leader !== undefined);
  const stream = new Stream(connection, name, copies, lease);
  const member: Member = new Member(stream, new Local(store), lease, lead, service);
  store.committer.checkLead = () => {
    if (member.leader?.leads) return;
    throw new NotLeaderError(
      `This store does not lead the stream ${name}, so it takes no writes. Write from the lead callback, until its signal aborts.`,
    );
  };
  // A leader that is still parting would publish this one's repairs as its own changes.
  const living = Promise.resolve(previous?.living).then(() => member.live());
  replicated.set(db, { signal: service.signal, living });
  service.start(() => living);
  return {
    get role() {
      return member.leader?.leads ? "leader" : "follower";
    },
    get lag() {
      return member.leader?.lag ?? member.reader.behind;
    },
    caughtUp: () => caughtUp(member, service.signal),
    stop: service.stop,
    [Symbol.asyncDispose]: service.stop,
  };
}

/** A sequence means nothing outside its run of messages, so the stream's end is asked for anew in each. */
async function caughtUp(member: Member, signal: AbortSignal): Promise<void> {
  const confirmation = member.leader?.confirm();
  if (confirmation) return confirmation;
  const calledAt = performance.now();
  while (!signal.aborted) {
    // Under a leader that outpaces it, a follower may go from one mend to the next.
    if (!member.leader && member.reader.mendedAsOf > calledAt) return;
    const { leader } = member;
    const { run } = member.reader;
    if (leader) {
      try {
        return await leader.confirm();
      } catch {
        // It was not leading at the call, so it goes on as a follower.
      }
    } else if (run || !member.lead) {
      const [extent, last] = await member.stream.end(signal).catch(() => [null]);
      if (extent !== null && !last && !member.lead && !run) return;
      while (extent && run && run === member.reader.run) {
        const passed = last
          ? run.terms.has(last.term) && run.sequence >= last.sequence
          : run.sequence === extent.last;
        // The file may have been restored, or written by another program, since.
        if (passed && (member.local.standing?.sequence ?? -1) >= run.committed) return;
        // The run has gone by without meeting that end, as when the stream was purged just then.
        if (run.sequence > extent.last) break;
        await member.progress.wait();
      }
    }
    if (member.reader.run === run && member.leader === leader) await member.progress.wait(RETRY_MS);
  }
  throw member.failure ?? new ClosedError("The replica stopped before it caught up.");
}
