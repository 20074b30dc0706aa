import type { ComponentChildren } from "preact";
import { useId, useLayoutEffect, useRef } from "preact/hooks";

import { isAlarming } from "../state/emergencies";
import { Icon, IconButton } from "./Icon";

type Props = { title: string; onClose: () => void; children: ComponentChildren };

/** A modal dialog covers the banners, so it tells of an emergency itself. */
export function Dialog({ title, onClose, children }: Props) {
  const [dialog, heading] = [useRef<HTMLDialogElement>(null), useId()];
  useLayoutEffect(() => {
    const own = dialog.current;
    own?.showModal();
    // Closing it gives the focus back.
    return () => own?.close();
  }, []);
  return (
    <dialog ref={dialog} aria-labelledby={heading} onClose={onClose}>
      <div class="dialog-head">
        <h2 id={heading}>{title}</h2>
        <IconButton icon="cross" label="Close" onClick={onClose} />
      </div>
      {isAlarming.value && (
        <button type="button" class="danger wide" onClick={onClose}>
          <Icon name="warning" /> An emergency waits. Close this to see it.
        </button>
      )}
      {children}
    </dialog>
  );
}
