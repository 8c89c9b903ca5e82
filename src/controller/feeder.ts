import { CompactedError } from "../errors.js";
import type { ChangeEvent, Watch, WatchOptions } from "../journal/types.js";
import type { Detail } from "../model/tag-types.js";
import type { Model } from "../model/types.js";
import type { Store } from "../store/types.js";

export interface Consumer {
  /** It must not throw. */
  change(event: ChangeEvent): void;
  /** Changes have been lost, and a new snapshot follows. */
  lost(): void;
  /** The watch has ended for good. */
  failed(error: Error): void;
}

/** A watch that begins again from a snapshot where the journal was compacted. */
export class Feeder {
  #watch: Watch;
  #ended = false;

  constructor(
    private readonly db: Store,
    private readonly model: Model,
    private readonly options: WatchOptions<Model, Detail>,
    private readonly consumer: Consumer,
  ) {
    this.#watch = this.#start();
  }

  async caughtUp(): Promise<void> {
    for (let watch: Watch | undefined; watch !== this.#watch; ) {
      watch = this.#watch;
      // A failure reaches the consumer, and a compaction has replaced the watch by now.
      await watch.caughtUp().catch(() => {});
    }
  }

  end(): void {
    this.#ended = true;
    this.#watch.end();
  }

  #start(): Watch {
    const change = (event: ChangeEvent): void => this.consumer.change(event);
    const handler = { created: change, updated: change, deleted: change, error: this.#recover };
    return this.db.watch(this.model, handler, this.options);
  }

  readonly #recover = (error: Error): void => {
    if (this.#ended) return;
    try {
      if (!(error instanceof CompactedError)) throw error;
      this.consumer.lost();
      this.#watch = this.#start();
    } catch (failure) {
      this.consumer.failed(failure as Error);
    }
  };
}
