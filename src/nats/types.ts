/** The options of `replicate`. */
export interface ReplicaOptions {
  /** The JetStream stream. A candidate creates it where there is none. */
  readonly stream: string;
  /**
   * Makes the store a candidate. It is called each time the store comes to lead, and `signal` aborts
   * when that ends. Where it throws or rejects, the store steps down.
   */
  readonly lead?: (signal: AbortSignal) => unknown;
  /** How long a leader may be silent before another takes over, in milliseconds. Default: 15,000. */
  readonly lease?: number;
  /** On how many NATS servers the stream is kept, where this store creates it. Default: 1. */
  readonly copies?: number;
  /** Gets each failure. Default: the store's `"error"` event. */
  readonly error?: (error: Error) => unknown;
  /** Stops the replica when it aborts. */
  readonly signal?: AbortSignal;
}

/** A store's part in a stream. It keeps the process alive until it stops. */
export interface Replica extends AsyncDisposable {
  readonly role: "leader" | "follower";
  /** On a leader, the changes that are not yet in the stream. On a follower, the messages that it has yet to apply. */
  readonly lag: number;
  /**
   * On a leader, resolves once all that it committed before the call is in the stream, and rejects if
   * it loses the lead first. On a follower, resolves once the store holds all that was in the stream.
   */
  caughtUp(): Promise<void>;
  /** A leader publishes what is left and hands over. The store takes no writes afterwards. */
  stop(): Promise<void>;
}
