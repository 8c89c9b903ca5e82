// The soak's second process. It writes until it gets a message.
import { open } from "../dist/index.js";
import { Doc, journal, write } from "./soak-load.js";

const db = await open(process.argv[2], [Doc], { journal });
let running = true;
process.once("message", () => {
  running = false;
});
process.send("ready");
const updates = await write(db, "second", () => running && process.connected);
await db.close();
if (process.connected) process.send(updates, () => process.disconnect());
