import { open } from "../dist/index.js";
import { withFile } from "./measure.js";
import { Host, hosts } from "./rows.js";

/** Gives `work` a new store with hosts for `count` VMs, and a watcher that counts the VMs' events. */
export function withStore(VM, count, work, options) {
  return withFile(async (path) => {
    const db = await open(path, [Host, VM], options);
    await db.insertMany(Host, hosts(count / 100));
    let events = 0;
    const watch = db.watch(VM, () => void events++);
    const settle = () => watch.caughtUp().then(() => events);
    try {
      return await work({ db, path, settle });
    } finally {
      await db.close();
    }
  });
}
