// An empty stream does not say whether it is new or was lost. The replicas that are connected know.
import type { NatsConnection } from "./stream.js";

const ANSWER_MS = 1000;

/** Outside `modelwatch.>`, which a user's stream may capture. */
const subjectOf = (stream: string): string => `modelwatch-holders.${stream}`;

/** Tells those who ask that this store has the stream's history, until the result is called. */
export function answerAsHolder(connection: NatsConnection, stream: string): () => void {
  const subscription = connection.subscribe(subjectOf(stream), {
    callback: (error, message) => void (error || connection.isDraining() || message.respond()),
  });
  return () => subscription.unsubscribe();
}

/** Where nobody listens, the server says so at once. So silence means one that is slow to answer. */
export function hasHolders(connection: NatsConnection, stream: string): Promise<boolean> {
  return connection.request(subjectOf(stream), undefined, { timeout: ANSWER_MS }).then(
    () => true,
    (error) => error.name === "TimeoutError",
  );
}
