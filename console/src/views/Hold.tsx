import type { ComponentChildren } from "preact";
import { useEffect } from "preact/hooks";

type Props = {
  class: string;
  label?: string;
  disabled?: boolean;
  onHold: () => void;
  onLetGo: () => void;
  children: ComponentChildren;
};

/** A button that acts for as long as a mouse, a finger or Enter holds it. */
export function Hold({ label, onHold, onLetGo, children, ...rest }: Props) {
  useEffect(() => onLetGo, [rest.disabled]);
  return (
    <button
      {...rest}
      type="button"
      data-hold
      aria-label={label}
      title={label}
      onPointerDown={(event) => {
        if (event.button !== 0) return;
        event.currentTarget.setPointerCapture(event.pointerId);
        onHold();
      }}
      onPointerUp={onLetGo}
      onPointerCancel={onLetGo}
      onBlur={onLetGo}
      onKeyDown={(event) => event.key === "Enter" && !event.repeat && onHold()}
      onKeyUp={(event) => event.key === "Enter" && onLetGo()}
      onContextMenu={(event) => event.preventDefault()}
    >
      {children}
    </button>
  );
}
